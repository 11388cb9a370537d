"""Gradient-echo field maps in each BIDS form, read as a phase difference and a magnitude."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.registration.similarity import correlation
from ..core.space.types import Array, Encoding
from ..core.tissue.missing_data import finite
from ..core.tissue.statistics import has_dark_air, looks_like_phase
from ..errors import SucorError
from .nifti import ImageFile, open_image, stem
from .scans import Scan
from .sidecars import read_metadata
from .text import as_number

# Each form's suffix, with those of its magnitudes. The first magnitude is required.
MAGNITUDES = {
    "phasediff": ("magnitude1", "magnitude2"),
    "phase1": ("magnitude1", "magnitude2"),
    "fieldmap": ("magnitude",),
}
PHASES = ("phasediff", "phase1", "phase2")
PROTON_HZ_PER_TESLA = 42.577478e6
HZ_PER_UNIT = {"hz": 1, "rad/s": 1 / (2 * np.pi), "t": PROTON_HZ_PER_TESLA}
UNDISTORTED = Encoding(1, 1, 0.0)
# That of 3 mm voxels and a readout of 40 ms.
USUAL_MM_PER_HZ = 0.12
LONGEST_ECHO_TIME, SHORTEST_GAP = 0.2, 1e-4
# Of the steps between neighbours that are over half of an image's range, this share is over nine
# tenths of it. Uniform noise has 0.04, a wrap has more, and a difference of two phases has 0.002.
MIN_WRAPPING, MIN_WRAPS = 0.01, 10
# Unwrapped, a head's phase stays under so many radians.
MAX_RADIANS = 100
MIN_LEVELS, SAME_IMAGE = 32, 0.9
SWAPPED = "Check that the files of this field map are not swapped"


@dataclass(frozen=True)
class PhaseDifference:
    """What a map measured: ``radians`` that may wrap, or NaN, and the Hz of a whole cycle."""

    radians: Array
    hz_per_cycle: float
    magnitude: Array


@dataclass(frozen=True)
class GradientEchoMap:
    """The files of a map, with their headers checked.

    Attributes
    ----------
    images
        A phase difference, two phases, or a field.
    magnitudes
        One or two, on the same grid.
    echo_times
        In seconds, for phases.
    units
        As the sidecar states them, in lower case.
    metadata
        The first image's sidecar.
    mm_per_hz
        How far 1 Hz displaces the scans that it is for. Only the predicted error depends on it.
    """

    images: Sequence[ImageFile]
    magnitudes: Sequence[ImageFile]
    echo_times: Sequence[float]
    units: str
    metadata: Mapping[str, Any]
    mm_per_hz: float = USUAL_MM_PER_HZ

    @property
    def scan(self) -> Scan:
        """Its grid and its sidecar, as those of a scan that no field distorts."""
        return Scan(self.images[0], UNDISTORTED, "undistorted", metadata=self.metadata)

    @property
    def paths(self) -> list[Path]:
        return [file.stored_at for file in (*self.images, *self.magnitudes) if file.stored_at]

    def read(self) -> PhaseDifference:
        magnitude = np.mean([read_magnitude(file) for file in self.magnitudes], axis=0)
        if not self.echo_times:
            hertz = read_values(self.images[0], magnitude) * np.float32(HZ_PER_UNIT[self.units])
            # If it wraps, it does so at its extremes. If not, no neighbours are half of that apart.
            cycle = float(np.nanmax(hertz) - np.nanmin(hertz))
            return PhaseDifference(hertz * np.float32(2 * np.pi / cycle), cycle, magnitude)
        first, *second = (read_radians(file, self.units, magnitude) for file in self.images)
        gap = self.echo_times[1] - self.echo_times[0]
        radians = (second[0] - first) * np.float32(np.sign(gap)) if second else first
        return PhaseDifference(radians, 1 / abs(gap), magnitude)


def suffix_of(name: str) -> str:
    return stem(Path(name)).rpartition("_")[2]


def beside(path: Path, suffix: str) -> Path | None:
    """The image whose name differs only in its suffix."""
    base = stem(path).removesuffix(suffix_of(path.name))
    names = (path.with_name(f"{base}{suffix}{ending}") for ending in (".nii.gz", ".nii"))
    return next((name for name in names if name.exists() or name.is_symlink()), None)


def files_of_map(path: Path) -> list[Path]:
    """The other images of the map that a file belongs to, if it is one."""
    suffix = suffix_of(path.name)
    phases = {"phase1": ["phase2"], "phase2": ["phase1"]}.get(suffix, [])
    others = [*phases, *MAGNITUDES.get(suffix.replace("phase2", "phase1"), ())]
    return [found for other in others if (found := beside(path, other))]


def map_among(
    files: Sequence[ImageFile], metadata: Mapping[str, Any] | None = None
) -> GradientEchoMap | None:
    """The gradient-echo map that some files are all part of, or None if they are other scans."""
    for file in (file for file in files if suffix_of(file.name) in (*PHASES, "fieldmap")):
        path = file.stored_at
        parts = {path, *files_of_map(path)} if path else set()
        if path and all(other.stored_at in parts for other in files):
            return open_map(file, metadata or read_metadata(path))
    return None


def open_map(
    series: ImageFile, metadata: Mapping[str, Any], magnitude: ImageFile | None = None
) -> GradientEchoMap:
    """Find a map's other files by their BIDS names, and check their headers and sidecars.

    Parameters
    ----------
    series, metadata
        A ``_phasediff``, ``_phase1``, ``_phase2`` or ``_fieldmap``, and its sidecar. An image of
        another name is a field if its ``Units`` are a field's, and else a phase difference.
    magnitude
        In place of those beside it.

    Returns
    -------
    GradientEchoMap
    """
    path, suffix, images = series.stored_at, suffix_of(series.name), [series]
    units, times = str(metadata.get("Units") or "").strip().lower(), []

    def companion(wanted: str) -> Path:
        if not (found := path and beside(path, wanted)):
            remedy = f"Put it in the same folder, under the same name but for _{wanted}"
            raise SucorError(series.name, f"has no {wanted} image beside it", remedy)
        return found

    if suffix in ("phase1", "phase2"):
        other = companion("phase2" if suffix == "phase1" else "phase1")
        images.append(open_image(other))
        sidecars = zip(images, (metadata, read_metadata(other)), strict=True)
        times = [echo_time(file, keys, "EchoTime") for file, keys in sidecars]
    elif suffix == "phasediff" or (suffix != "fieldmap" and units not in HZ_PER_UNIT):
        times = [echo_time(series, metadata, key) for key in ("EchoTime1", "EchoTime2")]
    elif units not in HZ_PER_UNIT:
        cause = f"its Units are {metadata['Units']!r}" if units else "lacks Units"
        raise SucorError(series.name, cause, "Give Hz, rad/s or T in its JSON sidecar")
    if times and abs(times[1] - times[0]) < SHORTEST_GAP:
        cause = f"its echo times, {times[0]:g} and {times[1]:g} s, are too close to show a field"
        raise SucorError(series.name, cause, "Give each echo's own in the JSON sidecar")
    required, *optional = MAGNITUDES["phasediff" if times else "fieldmap"]
    magnitudes = [magnitude or open_image(companion(required))]
    if path and not magnitude:
        magnitudes += [open_image(found) for name in optional if (found := beside(path, name))]
    for file in *images, *magnitudes:
        require_same_grid(file, series, 2 if file is magnitudes[0] else 1)
    return GradientEchoMap(images, magnitudes, times, units, metadata)


def echo_time(series: ImageFile, metadata: Mapping[str, Any], key: str) -> float:
    if metadata.get(key) is None:
        raise SucorError(series.name, f"lacks {key}", "Add it to the JSON sidecar, in seconds")
    if (seconds := as_number(metadata[key])) is None or not 0 <= seconds <= LONGEST_ECHO_TIME:
        cause = f"its {key} is {metadata[key]!r}, which is no echo time in seconds"
        raise SucorError(series.name, cause, "Correct it in the sidecar: 4.92 ms is 0.00492")
    return seconds


def require_same_grid(file: ImageFile, first: ImageFile, volumes: int) -> None:
    """The first magnitude file may hold both echoes, as some converters write it."""
    if file.count > volumes:
        raise SucorError(file.name, f"has {file.count} volumes", "Give each echo as a 3D image")
    if file.shape != first.shape or not np.allclose(file.affine, first.affine, atol=0.05):
        cause = f"is not on the grid of {Path(first.name).name}"
        raise SucorError(file.name, cause, "Give the images of one acquisition")


def read_magnitude(file: ImageFile) -> Array:
    data = finite(file.first())
    if not data.max() > max(data.min(), 0):
        raise SucorError(file.name, "is blank", "Check the conversion")
    if looks_like_phase(data) or (wraps_at_extremes(data) and not has_dark_air(data)):
        raise SucorError(file.name, "holds a phase, and not a magnitude", SWAPPED)
    return np.maximum(data, 0)


def read_values(file: ImageFile, magnitude: Array) -> Array:
    """With NaN where it was blanked: where a value is not finite, or is the air's one value."""
    data = file.first()
    data[~np.isfinite(data)] = np.nan
    values, counts = np.unique(data[~np.isnan(data)], return_counts=True)
    if len(values) < MIN_LEVELS:
        cause = f"has only {len(values)} distinct values"
        raise SucorError(file.name, cause, "Convert it again, without rounding it")
    is_filler = data == values[counts.argmax()]
    if is_filler[[0, -1]].mean() > 0.5:
        # A measured value may equal the filler by chance, but then its neighbours do not.
        data[is_filler & (np.roll(is_filler, 1, 0) | np.roll(is_filler, -1, 0))] = np.nan
    if correlation(*(image[~np.isnan(data)] for image in (data, magnitude))) > SAME_IMAGE:
        raise SucorError(file.name, "holds a magnitude, and not a phase or a field", SWAPPED)
    return data


def read_radians(file: ImageFile, units: str, magnitude: Array) -> Array:
    """Makers store a cycle as 4096, 8192, 6283 or 360. The image's own wraps show which."""
    data = read_values(file, magnitude)
    low, high = float(np.nanmin(data)), float(np.nanmax(data))
    is_whole = bool(np.all((data == np.rint(data)) | np.isnan(data)))
    if wraps_at_extremes(data):
        return data * np.float32(2 * np.pi / (high - low + is_whole))
    limit = MAX_RADIANS if units.startswith("rad") else 2 * np.pi + 1e-3
    if max(-low, high) > limit:
        cause = f"its phase has an unknown scale: it runs from {low:g} to {high:g}, and never wraps"
        remedy = 'Give the phase as it was scanned, or in radians with "Units": "rad"'
        raise SucorError(file.name, cause, remedy)
    return data


def wraps_at_extremes(data: Array) -> bool:
    """Whether neighbours leap from about its lowest value to about its highest."""
    steps = np.abs(np.diff(data, axis=1)) / (np.nanmax(data) - np.nanmin(data))
    wraps = np.count_nonzero(steps > 0.9)
    return bool(wraps >= max(MIN_WRAPS, MIN_WRAPPING * np.count_nonzero(steps > 0.5)))
