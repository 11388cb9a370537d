"""Fields from an anatomical image, for the runs that no pair serves."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import count

from ..core.space.rigid import voxel_sizes
from .index import BidsFile
from .labels import stripped
from .links import grouped
from .ranking import Pairing

# Slices this many times thicker than their voxels are wide, or a slab, would guide a fit badly.
MAX_SLICE_RATIO, MIN_EXTENT_SHARE = 2.5, 0.4
HINT = "--from-anatomy would correct it from {}, less exactly than a pair"


def is_whole(file: BidsFile) -> bool:
    if file.anatomical is None:
        return False
    zooms = voxel_sizes(file.anatomical.affine)
    extents = zooms * file.anatomical.shape
    thin = extents.min() < MIN_EXTENT_SHARE * extents.max()
    return bool(zooms.max() <= MAX_SLICE_RATIO * zooms.min() and not thin)


def best_anatomical(files: Sequence[BidsFile], session: str | None) -> BidsFile | None:
    """A T2w's contrast is nearer to that of EPI than a T1w's."""
    found = [file for file in files if file.anatomical and file.is_magnitude]
    found.sort(key=lambda file: (not is_whole(file), file.suffix != "T2w", file.session != session))
    return next(iter(found), None)


def unserved_runs(pairing: Pairing) -> Iterator[tuple[BidsFile, list[BidsFile]]]:
    """Each run's best source, and the files that share its field."""
    left = [
        file
        for file in pairing.links.series
        if file.scan and not file.no_target
        if file not in pairing.choices and file not in pairing.undecided
    ]
    for run in grouped(left, pairing.links.family.get):
        for source in [file for file in pairing.links.stand_ins(run) if file in run][:1]:
            yield source, run


def anatomy_label(source: BidsFile, taken: Collection[str]) -> str:
    """It is made from the run's name, so that it does not change with the other runs."""
    named = (
        key + value for key, value in source.entities.items() if key not in ("sub", "echo", "part")
    )
    label = stripped("".join(["anat", source.datatype, *named]))
    labels = (label + str(number) * (number > 1) for number in count(1))
    return next(label for label in labels if label.lower() not in map(str.lower, taken))
