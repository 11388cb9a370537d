"""From sidecar keys to a direction and a readout time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..core.space.types import Encoding
from ..errors import MissingMetadataError, SucorError
from ..options import Options
from .text import as_number, plain

DIRECTION, READOUT = "PhaseEncodingDirection", "TotalReadoutTime"
# Lists the keys of some metadata that are stand-ins, and not the scan's own.
ASSUMED = "SucorAssumed"
AXIS, ASSUMED_READOUT = "PhaseEncodingAxis", 0.05
LONGEST_READOUT = 1.0
SHORTEST_READOUT = 1e-3
USUAL_READOUT = (0.01, 0.2)
# The water-fat shift in Hz for each MHz of imaging frequency, and for each tesla.
FAT_SHIFT_PER_MHZ, FAT_SHIFT_PER_TESLA = 3.39941, 144.7383333


@dataclass(frozen=True)
class Remedies:
    """What to tell the user to pass when a key is missing; commands spell it differently."""

    direction: str = "pass the direction with --pe-dir"
    readout: str = "pass --readout-time SECONDS"
    undistorted: str = "give its readout time as 0 with --readout-time"


def parse_direction(code: object, name: str) -> tuple[int, int]:
    """The axis and sign of ``j-`` and its like. FSL's x, y and z are refused: x may be mirrored."""
    if not (match := re.fullmatch(r"([ijk])([+-]?)", plain(str(code)).strip().lower())):
        raise SucorError(name, f"{code!r} is not a {DIRECTION}", "Use i, i-, j, j-, k or k-")
    return "ijk".index(match[1]), -1 if match[2] == "-" else 1


def checked_readout(seconds: float, name: str) -> float:
    if seconds > LONGEST_READOUT:
        cause = f"its readout time of {seconds:g} s looks like milliseconds"
        raise SucorError(name, cause, f"If it is, give {seconds / 1000:g} instead")
    if seconds and not seconds >= SHORTEST_READOUT:
        cause = f"its readout time of {seconds:g} s is not that of an echo train"
        remedy = f"Give the scan's own {READOUT} in seconds, or 0 if the image is undistorted"
        raise SucorError(name, cause, remedy)
    return seconds


def stated_readout(
    metadata: Mapping[str, Any], lines: int, estimates: bool, name: str
) -> tuple[float, str] | None:
    """The readout time and the key that gave it, tried in sdcflows' order."""

    def number(key: str) -> float:
        if (value := as_number(metadata[key])) is None or value <= 0:
            cause = f"its {key} is {metadata[key]!r}, and must be a positive number"
            raise SucorError(name, cause, "Correct it in the sidecar")
        return value

    if as_number(metadata.get(READOUT)) == 0:
        return 0.0, READOUT
    for key, factor in (READOUT, 1), ("EffectiveEchoSpacing", lines - 1):
        for variant in [key, f"Estimated{key}"][: 1 + estimates]:
            if variant in metadata:
                return number(variant) * factor, variant
    if {"EchoSpacing", "ParallelReductionFactorInPlane"} <= metadata.keys():
        return number("EchoSpacing") * (
            lines // number("ParallelReductionFactorInPlane") - 1
        ), "EchoSpacing"
    if {"WaterFatShift", "EPIFactor"} <= metadata.keys():
        for key, hertz in (
            ("ImagingFrequency", FAT_SHIFT_PER_MHZ),
            ("MagneticFieldStrength", FAT_SHIFT_PER_TESLA),
        ):
            if key in metadata:
                spacing = number("WaterFatShift") / (
                    hertz * number(key) * (number("EPIFactor") + 1)
                )
                return spacing * (lines - 1), "WaterFatShift"
    return None


def assumptions(metadata: Mapping[str, Any], options: Options, name: str) -> dict[str, Any]:
    """Stand-ins for what a scan lacks of its encoding.

    Motion, eddy currents and a field from anatomy are all fitted as displacements. So they need
    only the PE axis, and come out the same for any polarity and readout time.
    """
    assumed: dict[str, Any] = {}
    if metadata.get(DIRECTION) is None:
        axis = str(metadata.get(AXIS)).strip().lower()
        assumed = {DIRECTION: axis} if axis in ("i", "j", "k") else {DIRECTION: "j", AXIS: "j"}
    stated = stated_readout(metadata, 2, options.use_estimated_readout_time, name)
    if not (stated or options.fallback_total_readout_time):
        assumed[READOUT] = ASSUMED_READOUT
    return assumed | {ASSUMED: [*assumed]} if assumed else {}


def read_encoding(
    metadata: Mapping[str, Any],
    shape: Sequence[int],
    name: str,
    options: Options,
    remedies: Remedies,
) -> tuple[Encoding, str]:
    """A scan's encoding, and the source of its readout time. All missing keys are told at once."""
    missing, advice = [], []
    axis, sign = 1, 1
    if metadata.get(DIRECTION) is None and as_number(metadata.get(READOUT)) == 0:
        pass  # an undistorted image needs no direction
    elif metadata.get(DIRECTION) is None:
        missing.append(DIRECTION)
        advice.append(remedies.direction)
    else:
        axis, sign = parse_direction(metadata[DIRECTION], name)
    readout = stated_readout(metadata, shape[axis], options.use_estimated_readout_time, name)
    if readout is None and options.fallback_total_readout_time:
        readout = options.fallback_total_readout_time, "fallback"
    if readout is None:
        missing.append(READOUT)
        has_estimate = any(
            key.startswith(("EstimatedTotal", "EstimatedEffective")) for key in metadata
        )
        advice.append("pass --use-estimated-readout-time" if has_estimate else remedies.readout)
    if missing or readout is None:
        remedy = (
            f"Add {'them' if missing[1:] else 'it'} to the JSON sidecar, or {' and '.join(advice)}"
        )
        raise MissingMetadataError(name, f"lacks {' and '.join(missing)}", remedy)
    if shape[axis] < 4:
        cause = f"has {shape[axis]} voxels along its PE axis {'ijk'[axis]}"
        raise SucorError(name, cause, f"Check its {DIRECTION}")
    source = "assumed" if READOUT in metadata.get(ASSUMED, ()) else readout[1]
    return Encoding(axis, sign, checked_readout(readout[0], name)), source
