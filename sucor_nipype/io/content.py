"""What a series holds: its kind, its volumes' types, and whether it was corrected already."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import SucorError
from .atomic import write_columns
from .kinds import KIND_KEY, Finding, Kind, kind_of
from .nifti import ImageFile, stem
from .sidecars import inherited_files, name_parts
from .text import read_cells

# In the header's intent_name of every scan that SuCor has corrected.
CORRECTED_MARK = b"SuCor corrected"
TIME_SERIES = ("bold", "cbv", "asl")
ASL_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")


@dataclass(frozen=True)
class Content(Finding):
    """``corrected`` says what shows that it was corrected."""

    suffix: str = ""
    volume_types: tuple[str, ...] = ()
    corrected: str = ""

    @property
    def is_time_series(self) -> bool:
        return self.suffix in TIME_SERIES

    @property
    def why_no_signal(self) -> str:
        return "its aslcontext.tsv" if self.kind is Kind.MAGNITUDE else self.evidence

    def modulated(self, count: int) -> list[bool]:
        """For each volume, whether it is signal."""
        types = self.volume_types or ("",) * count
        return [self.kind not in (Kind.PHASE, Kind.MAP) and name != "cbf" for name in types]

    def warnings(self, name: str) -> list[str]:
        if self.kind is not Kind.MAGNITUDE or not self.evidence:
            return []
        return [
            f"{name} is taken as a magnitude image, although {self.evidence}. If it is a "
            f'quantitative map, put "{KIND_KEY}": "map" in its JSON sidecar.'
        ]


def content_of(series: ImageFile, metadata: Mapping[str, Any], strict: bool = True) -> Content:
    """Unless ``strict``, an aslcontext table that does not fit is passed over."""
    name = stem(Path(series.name))
    suffix = name_parts(name)[1]
    types: tuple[str, ...] = ()
    if suffix == "asl" and series.stored_at and (tables := context_files(series.stored_at)):
        try:
            types = read_context(tables[-1], series.count)
        except SucorError:
            if strict:
                raise
    elif suffix == "asl":  # without its table, the Units speak for every volume
        name = name.removesuffix("asl") + "series"
    corrected = ""
    if series.image.header["intent_name"] == CORRECTED_MARK:
        corrected = "its header says so"
    elif "_desc-preproc_fieldmap.nii" in str(metadata.get("Sources")):
        corrected = "its Sources name a field map"
    found = kind_of(name, metadata, series.first)
    return Content(**vars(found), suffix=suffix, volume_types=types, corrected=corrected)


def context_files(scan: Path) -> list[Path]:
    """The aslcontext tables that apply to an ASL series, the most specific last."""
    return inherited_files(
        scan.with_name(f"{stem(scan).removesuffix('asl')}aslcontext.nii"), ".tsv"
    )


def read_context(path: Path, volumes: int) -> tuple[str, ...]:
    head, *body = read_cells(path)
    column = head.index("volume_type") if "volume_type" in head else None
    types = () if column is None else tuple("".join(row[column : column + 1]) for row in body)
    if len(types) != volumes or not set(types) <= set(ASL_TYPES):
        cause = f"does not give the types of {volumes} volumes"
        remedy = f"Write volume_type, then a line a volume with one of {', '.join(ASL_TYPES[:5])}"
        raise SucorError(path, cause, remedy)
    return types


def files_beside(scan: Path) -> list[Path]:
    """Every other file that is read with a scan."""
    found = [path for end in (".json", ".bval", ".bvec") for path in inherited_files(scan, end)]
    return found + (context_files(scan) if stem(scan).endswith("_asl") else [])


def write_context(path: Path, types: Sequence[str]) -> Path:
    return write_columns(path, {"volume_type": [name.replace("norf", "noRF") for name in types]})
