"""The interface that checks a correction against the T1w."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import SucorError
from ..io import itk
from ..io.nifti import image_like, open_image, write_image
from ..qc.t1w import compare_with_t1w, unweighted_volume
from .base import SucorInterface, given, spec_with


class T1wAgreementInputSpec(spec_with(())):  # type: ignore[misc]
    t1w = File(exists=True, mandatory=True, desc="a T1w image of the same head")
    before = File(exists=True, mandatory=True, desc="a scan; of a series, the first b=0 is taken")
    after = File(exists=True, mandatory=True, desc="the corrected scan")
    mask = File(exists=True, desc="a brain mask; by default it is made from the corrected scan")
    strict = traits.Bool(
        True, usedefault=True, desc="fail if the T1w cannot be aligned, rather than set no output"
    )


class T1wAgreementOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_transform = File(desc="the rigid ITK affine that resamples the T1w onto the corrected scan")
    out_t1w = File(desc="the T1w, aligned, on the corrected scan's grid")
    mi_before = traits.Float(desc="mutual information of the T1w and the scan, in nats")
    mi_after = traits.Float(desc="the same for the corrected scan")


class T1wAgreement(SucorInterface):
    """Align a T1w to a scan before and after correction, and measure how well each agrees.

    References
    ----------
    Maes F, et al. (1997). Multimodality image registration by maximization of mutual information.
    IEEE Trans Med Imaging 16, 187-198.

    Examples
    --------
    >>> T1wAgreement(t1w="T1w.nii.gz", before="AP.nii.gz", after="corrected.nii.gz").run()
    """

    input_spec = T1wAgreementInputSpec
    output_spec = T1wAgreementOutputSpec

    def work(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        t1w, before, after = (
            open_image(Path(n)) for n in (inputs.t1w, inputs.before, inputs.after)
        )
        mask = open_image(Path(inputs.mask)).single() if given(inputs.mask) else None
        # A corrected series seldom has its bval file beside it, and the raw one's holds for both.
        tables = before if after.count == before.count else after
        volumes = unweighted_volume(before, before), unweighted_volume(after, tables)
        if (result := compare_with_t1w(t1w.opening(), *volumes, mask)) is None:
            if not inputs.strict:
                return {}
            remedy = "Check that it is of the same head, and that any mask covers the brain"
            raise SucorError(t1w.name, "could not be aligned to the scan", remedy)
        small = result.aligned.shrunk(float(volumes[1].zooms.min()) / 1.5)
        aligned = image_like(after.image, small.on_grid(after.affine, after.shape))
        return {
            "out_transform": itk.write_affine(folder / "epi_to_t1w.txt", result.to_t1w),
            "out_t1w": write_image(folder / "aligned_T1w.nii.gz", aligned),
            "mi_before": result.before,
            "mi_after": result.after,
        }
