"""A subject's T1w, and where it lies in each of the runs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.orientations import io_orientation

from ..core.registration.anatomical import Coregistrar
from ..core.space.image import Image
from ..core.space.separable import blur
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..core.tissue.missing_data import finite
from ..core.tissue.segmentation import Segmentation, segment
from ..io.nifti import ImageFile

# A T1w's brain and a run's overlap by 0.85 or more, even with dropout or scalp in the latter.
MIN_DICE = 0.7
# As shares of the brain: the margin of the T1w's space, and its least height. A T1w may end above
# the cerebellum where a run does not.
MARGIN, MIN_HEIGHT = 0.07, 1.05
# A voxel of a tissue's mask is, with its surroundings, this near to the purest that there is.
PURITY, SURROUNDINGS_VOXELS = {"white_matter": 0.95, "csf": 0.85}, 0.6


class Anatomy:
    """A T1w. What is made of it is made when it is first needed, and serves all runs."""

    def __init__(self, file: ImageFile) -> None:
        self.file, self.coregistrars = file, dict[float, Coregistrar]()

    @cached_property
    def image(self) -> Image:
        return Image(finite(self.file.first()), self.file.affine)

    @cached_property
    def segmentation(self) -> Segmentation | None:
        return segment(self.image)

    def coregistrar(self, size: float) -> Coregistrar:
        """For scans whose object has that diameter in mm."""
        if size not in self.coregistrars:
            self.coregistrars = {size: Coregistrar(self.image, size)}
        return self.coregistrars[size]


@dataclass(frozen=True)
class AnatomyLink:
    """A run's T1w, and the map to it from the head of the run's field, if that could be aligned."""

    anatomy: Anatomy
    head_to_t1w: Array | None = None


@dataclass(frozen=True)
class PlacedAnatomy:
    """A T1w that is aligned with a run. ``segmentation`` is None unless the run bears it out."""

    anatomy: Anatomy
    t1w_to_native: Array
    segmentation: Segmentation | None

    def grid(self, affine: Array) -> tuple[Array, tuple[int, ...]]:
        """The affine and the shape of the T1w's space, for a run with the voxels of ``affine``.

        Its axes are the T1w's world axes, in the order LPS, which QSIRecon assumes.
        """
        sizes = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(io_orientation(affine)[:, 0])]
        zooms, found = np.array([float(f"{size:.3g}") for size in sizes]), self.segmentation
        if found:
            points = apply_affine(found.brain.affine, np.argwhere(found.brain.data > 0.5))
            low, high = points.min(0) - MARGIN * found.size, points.max(0) + MARGIN * found.size
            low[2] = min(low[2], high[2] - MIN_HEIGHT * found.size)
        else:
            file = self.anatomy.file
            points = apply_affine(file.affine, np.argwhere(np.ones((2, 2, 2))) * file.shape - 0.5)
            low, high = points.min(axis=0), points.max(axis=0)
        shape, steps = np.ceil((high - low) / zooms).astype(int), zooms * [-1, -1, 1]
        origin = np.float32((low + high) / 2 - steps * (shape - 1) / 2)
        return from_matvec(np.diag(steps), origin), tuple(shape.tolist())


def place(anatomy: Anatomy, t1w_to_native: Array, epi: Image, size: float) -> PlacedAnatomy:
    """``epi`` is a corrected volume of the run, in its native position."""
    if (found := anatomy.segmentation) is None:
        return PlacedAnatomy(anatomy, t1w_to_native, None)
    small, brain = epi.shrunk(size / 48), found.brain.moved(t1w_to_native)
    seen = brain.covers(small.affine, small.data.shape) > 0
    masks = brain_mask(small, size)[seen], brain.on_grid(small.affine, seen.shape)[seen] > 0.5
    agrees = 2 * np.sum(masks[0] & masks[1]) > MIN_DICE * np.sum(masks)
    return PlacedAnatomy(anatomy, t1w_to_native, found if agrees else None)


def tissue_masks(found: Segmentation, voxels_to_t1w: Array, inside: Array) -> dict[str, Array]:
    """Eroded masks on another grid, within ``inside``. A slab may miss a tissue.

    References
    ----------
    Behzadi Y, et al. (2007). A component based noise correction method (CompCor) for BOLD and
    perfusion based fMRI. NeuroImage 37, 90-101.
    """
    masks, voxel = {}, np.abs(np.linalg.det(voxels_to_t1w)) ** (1 / 3)
    for name, share in found.tissues.items():
        smooth = Image(blur(share.data, SURROUNDINGS_VOXELS * voxel / share.zooms), share.affine)
        shares = smooth.on_grid(voxels_to_t1w, inside.shape) * inside
        shares *= smooth.covers(voxels_to_t1w, inside.shape)
        if shares.max() > 0.5:
            masks[name] = shares > PURITY[name] * shares.max()
    return masks
