"""The nodes of a field that no one asked for: where it cannot be fitted, its runs go without."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ..errors import SucorError
from .agreement import T1wAgreement, T1wAgreementInputSpec
from .base import given
from .estimating import SuCor, SuCorOutputSpec


class FallbackSuCorOutputSpec(SuCorOutputSpec):
    why_none = traits.Str(desc="set in place of all other outputs, if there is no field")


class FallbackSuCor(SuCor):
    """`SuCor` for one scan and an anatomical image, which may turn out to be of no use."""

    output_spec = FallbackSuCorOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        try:
            return super().work(folder)
        except SucorError as error:
            if error.file != self.inputs.anatomy:
                raise
            return {"why_none": f"{Path(error.file).name} {error.cause}. {error.remedy}."}


class FallbackAgreementInputSpec(T1wAgreementInputSpec):
    before = File(exists=True)
    after = File(exists=True)


class FallbackAgreement(T1wAgreement):
    """`T1wAgreement` for the outputs of `FallbackSuCor`, if it has any."""

    input_spec = FallbackAgreementInputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        return super().work(folder) if given(self.inputs.after) else {}
