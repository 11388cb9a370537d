"""What an image holds, by its name, sidecar and header. Only signal piles up."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

from ..errors import SucorError
from .nifti import ImageFile, stem
from .sidecars import companions, name_parts
from .text import read_text

# In the header's intent_name of every scan that SuCor has corrected.
CORRECTED_MARK = b"SuCor corrected"
TIME_SERIES = ("bold", "cbv", "asl")
PARTS = {
    "phase": ("phase", "ph", "p", "pha", "phasediff", "phase1", "phase2", "phase map"),
    "real": ("real", "r"),
    "imag": ("imag", "imaginary", "i"),
}
MAP_WORDS = re.compile(
    r"e?(xp)?adc|(col)?fa|md|tensor(_b0)?|mtr|mtsat|(rel)?cbf|att|mask|[dp](rob)?seg|tsnr"
    r"|(?!s0|m0|field)\w+[ _]?map"
)
SIGNAL_UNITS = ("", "arbitrary", "a.u.", "au", "n/a", "none")
ASL_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")


class Kind(Enum):
    MAGNITUDE = "a magnitude image"
    COMPONENT = "a real or imaginary part"
    PHASE = "a phase image"
    MAP = "a ratio or a quantitative map"
    DERIVED = "computed from other images"


@dataclass(frozen=True)
class Content:
    """``evidence`` says what told the ``kind``, and ``corrected`` what shows it was corrected."""

    kind: Kind = Kind.MAGNITUDE
    evidence: str = ""
    part: str = "mag"
    suffix: str = ""
    volume_types: tuple[str, ...] = ()
    corrected: str = ""

    @property
    def is_time_series(self) -> bool:
        return self.suffix in TIME_SERIES

    def modulated(self, count: int) -> list[bool]:
        """For each volume, whether it is signal."""
        types = self.volume_types or ("",) * count
        return [self.kind not in (Kind.PHASE, Kind.MAP) and name != "cbf" for name in types]


def marks(name: str, metadata: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The words, in lower case, that may say what an image is, each with where it stands."""
    entities, suffix = name_parts(name)
    found = [
        (entities[key], f"{key}-{entities[key]}")
        for key in ("part", "rec", "desc", "param")
        if key in entities
    ]
    if len(suffix) > 1 and suffix != name and suffix != "MD":
        found.append((suffix, f"its name ends in {suffix}"))
    for key in ("ImageType", "ComplexImageComponent"):
        value = metadata.get(key)
        words = value if isinstance(value, list) else str(value or "").split("\\")
        found += [(str(word), f"its {key} has {word}") for word in words]
    return [(word.strip().lower(), where) for word, where in found]


def kind_of(name: str, metadata: Mapping[str, Any]) -> tuple[Kind, str, str]:
    """The kind, the evidence for it, and the part of the complex signal."""
    found, units = marks(name, metadata), str(metadata.get("Units") or "").strip()
    for part, words in PARTS.items():
        if where := next((where for word, where in found if word in words), None):
            return Kind.PHASE if part == "phase" else Kind.COMPONENT, where, part
    if units.lower() in ("rad", "radians", "deg", "degrees"):
        return Kind.PHASE, f"its Units are {units}", "phase"
    if where := next((where for word, where in found if MAP_WORDS.fullmatch(word)), None):
        return Kind.MAP, where, "mag"
    # The Units of an ASL series are those of its cbf volumes alone.
    if units.lower() not in SIGNAL_UNITS and not name.endswith("_asl"):
        return Kind.MAP, f"its Units are {units}", "mag"
    if where := next((where for word, where in found if word in ("trace", "tracew", "norf")), None):
        return Kind.DERIVED, where, "mag"
    return Kind.MAGNITUDE, "", "mag"


def content_of(series: ImageFile, metadata: Mapping[str, Any]) -> Content:
    name = stem(Path(series.name))
    kind, evidence, part = kind_of(name, metadata)
    suffix = name_parts(name)[1]
    types: tuple[str, ...] = ()
    if suffix == "asl" and series.path and (tables := context_files(series.path)):
        types = read_context(tables[-1], series.count)
        evidence = evidence or "its aslcontext.tsv"
    elif suffix == "asl":  # without its table, the Units speak for every volume
        kind, evidence, part = kind_of(name.removesuffix("_asl") + "_", metadata)
    corrected = ""
    if series.image.header["intent_name"] == CORRECTED_MARK:
        corrected = "its header says so"
    elif "_desc-preproc_fieldmap.nii" in str(metadata.get("Sources")):
        corrected = "its Sources name a field map"
    return Content(kind, evidence, part, suffix, types, corrected)


def context_files(scan: Path) -> list[Path]:
    """The aslcontext tables that apply to an ASL series, the most specific last."""
    return companions(scan.with_name(f"{stem(scan).removesuffix('asl')}aslcontext.nii"), ".tsv")


def read_context(path: Path, volumes: int) -> tuple[str, ...]:
    rows = [re.split(r"[\t,;]", line) for line in read_text(path).splitlines() if line.strip()]
    head, *body = [[cell.strip(" \"'").lower() for cell in row] for row in rows] or [[]]
    column = head.index("volume_type") if "volume_type" in head else None
    types = () if column is None else tuple("".join(row[column : column + 1]) for row in body)
    if len(types) != volumes or not set(types) <= set(ASL_TYPES):
        cause = f"does not give the types of {volumes} volumes"
        remedy = f"Write volume_type, then a line a volume with one of {', '.join(ASL_TYPES[:5])}"
        raise SucorError(path, cause, remedy)
    return types


def files_beside(scan: Path) -> list[Path]:
    """Every other file that is read with a scan."""
    found = [path for end in (".json", ".bval", ".bvec") for path in companions(scan, end)]
    return found + (context_files(scan) if stem(scan).endswith("_asl") else [])
