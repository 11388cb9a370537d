"""What kind of image a file holds, by the weight of its name, its sidecar and its voxels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from ..core.space.types import Array
from ..core.tissue.statistics import has_dark_air, has_noisy_air
from .sidecars import name_parts

KIND_KEY = "SucorImageKind"
OVERRULE = f'if it is one after all, put "{KIND_KEY}": "magnitude" in its JSON sidecar'
BIDS_NAME = re.compile(r"sub-[^_]+(_[a-zA-Z]+-[^_]+)*_[a-zA-Z0-9]+")
MAP_WORDS = (
    r"e?(xp)?adc|(col)?fa|md|tensor(_b0)?|mtr|mtsat|(rel)?cbf|att|mask|[dp](rob)?seg|tsnr"
    r"|(?!s0|m0|\w*field|fmap)\w+[ _]?map"
)
SIGNAL_UNITS = ("", "arbitrary", "a.u.", "au", "n/a", "none")
ANGLE_UNITS = ("rad", "radians", "deg", "degrees")


class Kind(Enum):
    MAGNITUDE = "a magnitude image"
    COMPONENT = "a real or imaginary part"
    PHASE = "a phase image"
    MAP = "a ratio or a quantitative map"
    DERIVED = "computed from other images"


# Each claim that words can make, with its kind.
CLAIMS = {
    "phase": (Kind.PHASE, "phase|ph|p|pha|phasediff|phase1|phase2|phase map"),
    "real": (Kind.COMPONENT, "real|r"),
    "imag": (Kind.COMPONENT, "imag|imaginary|i"),
    "map": (Kind.MAP, MAP_WORDS),
    "trace": (Kind.DERIVED, "trace|tracew|norf"),
}


@dataclass(frozen=True)
class Finding:
    """``evidence`` told the kind or, for a magnitude, is a hint that was not believed."""

    kind: Kind = Kind.MAGNITUDE
    evidence: str = ""
    part: str = "mag"
    stated: bool = False


def bids_suffix(name: str) -> str:
    return name_parts(name)[1] if BIDS_NAME.fullmatch(name) else ""


def hints(name: str, metadata: Mapping[str, Any]) -> Iterator[tuple[str, str, int]]:
    """Words in lower case, each with its place and its weight. BIDS's own count double."""
    entities = name_parts(name)[0]
    for key, weight in ("part", 2), ("rec", 1), ("desc", 1), ("param", 2):
        if key in entities:
            yield entities[key].lower(), f"{key}-{entities[key]}", weight
    if len(suffix := bids_suffix(name)) > 1:
        yield suffix.lower(), f"its name ends in {suffix}", 2
    for key in ("ImageType", "ComplexImageComponent"):
        value = metadata.get(key)
        for word in value if isinstance(value, list) else str(value or "").split("\\"):
            yield str(word).strip().lower(), f"its {key} has {word}", 1
    units = str(metadata.get("Units") or "").strip()
    # The Units of an ASL series are those of its cbf volumes alone.
    if units.lower() not in SIGNAL_UNITS and not name.endswith("_asl"):
        yield "phase" if units.lower() in ANGLE_UNITS else "any map", f"its Units are {units}", 1


def kind_of(name: str, metadata: Mapping[str, Any], voxels: Callable[[], Array]) -> Finding:
    """A magnitude, unless the hints at another kind outweigh what speaks against them."""
    if (stated := str(metadata.get(KIND_KEY)).lower()) in ("magnitude", "map"):
        reason = f"its {KIND_KEY} says so" if stated == "map" else ""
        return Finding(Kind[stated.upper()], reason, stated=True)
    found, doubted = list(hints(name, metadata)), None
    words = {word for word, _, _ in found}
    called_magnitude = not words.isdisjoint({"m", "mag", "magnitude"})
    for claim, (kind, pattern) in CLAIMS.items():
        backing = {where: weight for word, where, weight in found if re.fullmatch(pattern, word)}
        if not backing:
            continue
        weight, evidence = sum(backing.values()), next(iter(backing))
        is_part = kind in (Kind.PHASE, Kind.COMPONENT)
        if is_part:
            against = int(called_magnitude)
        else:
            weight, against = weight + ("derived" in words), int("original" in words)
        # The voxels are read only where they could turn the scale. A trace looks like any scan.
        if weight == against + 1 and kind is not Kind.DERIVED:
            against += (has_dark_air if is_part else has_noisy_air)(voxels())
        if weight > against:
            return Finding(kind, evidence, claim if is_part else "mag")
        # Phase correction can leave a real part positive, so only a word rules that out.
        part = claim if kind is Kind.COMPONENT and not called_magnitude else "mag"
        doubted = doubted or Finding(evidence=evidence, part=part)
    ending = name_parts(name)[1]
    if ending != name and re.fullmatch(MAP_WORDS, ending.lower()) and not has_noisy_air(voxels()):
        doubted = doubted or Finding(evidence=f"its name ends in {ending}")
    return doubted or Finding()
