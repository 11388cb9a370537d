"""Fields from an anatomical image, for the runs that no field map serves."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import count, product
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from ..core.space.rigid import coverage, voxel_sizes
from ..io.nifti import stem
from ..io.text import as_number
from .index import ANATOMICAL_SUFFIXES, BidsFile
from .labels import stripped
from .matching import day_of, gap

# Slices this many times thicker than their voxels are wide, or a slab, would guide a fit badly.
MAX_SLICE_RATIO, MIN_EXTENT_SHARE = 2.5, 0.4
MIN_COVERED = 0.8


def is_whole(file: BidsFile) -> bool:
    if file.anatomical is None:
        return False
    zooms = voxel_sizes(file.anatomical.affine)
    extents = zooms * file.anatomical.shape
    thin = extents.min() < MIN_EXTENT_SHARE * extents.max()
    return bool(zooms.max() <= MAX_SLICE_RATIO * zooms.min() and not thin)


def shows_brain(file: BidsFile, scan: BidsFile) -> bool:
    """By its sidecar and, where the head lay as in the scan, by their fields of view."""
    part = f"{file.metadata.get('BodyPart')} {file.metadata.get('BodyPartExamined')}".lower()
    if re.search("spine|neck", part) and not re.search("head|brain", part):
        return False
    if not (file.anatomical and scan.scan):
        return False
    series, anatomical = scan.scan.series, file.anatomical
    # The middle half of a scan's field of view is brain.
    shares = np.array([*product(np.linspace(0.25, 0.75, 5), repeat=3)])
    to_voxels = np.linalg.solve(anatomical.affine, series.affine)
    points = apply_affine(to_voxels, shares * (np.array(series.shape) - 1)).T
    # Another session's head may lie anywhere, so there the view need only reach the scan's.
    least = MIN_COVERED if file.session == scan.session else MIN_COVERED / 8
    return bool(coverage(points, anatomical.shape).mean() >= least)


def is_named(file: BidsFile, scan: BidsFile) -> bool:
    identifiers = {*scan.links["B0FieldSource"], *scan.links["B0FieldIdentifier"]}
    intended = {stem(Path(entry)) for entry in file.links["IntendedFor"]}
    return stem(scan.path) in intended or not identifiers.isdisjoint(
        file.links["B0FieldIdentifier"]
    )


def sessions_apart(
    file: BidsFile, scan: BidsFile, everything: Sequence[BidsFile]
) -> tuple[float, float]:
    """In days, if the sidecars have dates; then in the order of the sessions' labels."""
    if file.session == scan.session:
        return 0, 0
    order = list(dict.fromkeys(other.session for other in everything))
    places = [as_number(f.session) for f in (file, scan)]
    apart = (
        gap(*places) if None not in places else gap(*(order.index(f.session) for f in (file, scan)))
    )
    return gap(day_of(file), day_of(scan)) + 1, apart


def best_anatomical(
    files: Sequence[BidsFile], scan: BidsFile, everything: Sequence[BidsFile]
) -> tuple[BidsFile, str] | None:
    """The image for a scan, and why. Of equals, a T2w, whose contrast is nearest to EPI's."""

    def rank(file: BidsFile) -> tuple[object, ...]:
        fit = not shows_brain(file, scan), not is_whole(file)
        near = sessions_apart(file, scan, everything)
        return not is_named(file, scan), *fit, near, ANATOMICAL_SUFFIXES.index(file.suffix)

    if (best := min((file for file in files if file.anatomical), key=rank, default=None)) is None:
        return None
    if is_named(best, scan):
        return best, "the dataset names it"
    if best.session == scan.session:
        return best, "it is of the same session"
    return best, "the scan's session has none of the whole brain, and this is the nearest"


def anatomy_warnings(anatomy: BidsFile, scan: BidsFile) -> Iterator[str]:
    if anatomy.session != scan.session:
        yield (
            f"{anatomy.name} is of another session than {scan.name}. Any growth or atrophy since "
            "is taken for distortion."
        )
    if not (shows_brain(anatomy, scan) and is_whole(anatomy)):
        yield f"{anatomy.name} may not show the whole brain in thin slices, and no other does."


def anatomy_label(source: BidsFile, taken: Collection[str]) -> str:
    """It is made from the run's name, so that it does not change with the other runs."""
    named = (
        key + value for key, value in source.entities.items() if key not in ("sub", "echo", "part")
    )
    label = stripped("".join(["anat", source.datatype, *named]))
    labels = (f"{label}{number}" if number > 1 else label for number in count(1))
    return next(label for label in labels if label.lower() not in map(str.lower, taken))
