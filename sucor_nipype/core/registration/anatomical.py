"""Rigid registration of a T1w or T2w to an EPI volume, and their mutual information."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from ..space.image import Image
from ..space.rigid import rigid_about, rigid_matrix
from ..space.sampling import Interpolator, scattered
from ..space.separable import blur
from ..space.types import Array
from ..tissue.background import without_background_noise
from ..tissue.bias import bias_corrected
from ..tissue.missing_data import finite
from ..tissue.morphology import large_parts
from ..tissue.statistics import ramp
from . import tuning
from .anatomical_detail import align_by_detail
from .rigid import register
from .search import candidate_motions
from .similarity import MutualInformation, mutual_information


@dataclass(frozen=True)
class AnatomicalFit:
    """``motion`` takes world points of the T1w to those of the EPI volume."""

    motion: Array
    information: float


class Placement(NamedTuple):
    """An EPI volume's pose at the ``peak`` of mutual information; and by the brain's detail, if
    that was needed and confirmed one. Both take its world points to those of the T1w."""

    peak: float
    rough: Array
    exact: Array | None


class Coregistrar:
    """Coregisters a T1w or T2w with EPI volumes, by mutual information and then by detail.

    Parameters
    ----------
    t1w
        With any bias field, or with the noisy background of an MP2RAGE.
    size
        The diameter in mm of the object in the EPI volumes.

    References
    ----------
    Maes F, et al. (1997). Multimodality image registration by maximization of mutual information.
    IEEE Trans Med Imaging 16, 187-198.
    """

    def __init__(self, t1w: Image, size: float) -> None:
        self.size = size
        clean = without_background_noise(Image(finite(t1w.data), t1w.affine), size)
        self.t1w = clean.shrunk(size / tuning.ANATOMY_VOXELS)

    def search(self, epi: Image, mask: Array) -> AnatomicalFit | None:
        """None if no start leads to a sure pose, or if the two are mirror images."""
        levels = self.levels(epi, mask)
        peak, rough, exact = self.best(epi, mask, levels)
        if (exact is None and peak < tuning.WEAK_PEAK) or self.is_mirrored(levels, rough):
            return None
        if peak >= tuning.CLEAR_PEAK:
            exact = align_by_detail(self.corrected, epi, mask, rough, self.size)
        motion = np.linalg.inv(rough if exact is None else exact)
        # The uncorrected volume is measured at the peak of its information, so this one is too.
        return AnatomicalFit(motion, self.information(epi, mask, np.linalg.inv(rough)))

    def is_mirrored(self, levels: Sequence[MutualInformation], motion: Array) -> bool:
        """Whether the images share more information with left and right exchanged.

        A head is nearly symmetric, so its mirror image fits too. Only its sulci can tell.
        """
        mirror, finest = np.diag([-1.0, 1, 1, 1]), levels[-1]
        mirror[0, 3] = 2 * finest.centre[0]
        return finest(self.fittest(levels, [motion @ mirror])) > tuning.MIRRORED * finest(motion)

    def best(self, epi: Image, mask: Array, levels: Sequence[MutualInformation] = ()) -> Placement:
        """Search until a peak is clear, or the brain's detail confirms a pose."""
        tried = None
        for peak, rough in self.ever_wider_searches(epi, mask, levels or self.levels(epi, mask)):
            if peak >= tuning.CLEAR_PEAK:
                break
            if peak > tuning.MIN_PEAK and rough is not tried:
                exact, tried = align_by_detail(self.corrected, epi, mask, rough, self.size), rough
                if exact is not None:
                    return Placement(peak, rough, exact)
        return Placement(peak, rough, None)

    def ever_wider_searches(
        self, epi: Image, mask: Array, levels: Sequence[MutualInformation]
    ) -> Iterator[tuple[float, Array]]:
        """The highest peak so far and its motion: from the headers, a global search, and hops."""
        starts, finest = [np.eye(4)], levels[-1]

        def peak(motion: Array) -> float:
            # A slab can roll over until it lies along the scalp, where it finds a peak too.
            if np.trace(motion[:3, :3]) < 1 + 2 * np.cos(np.radians(tuning.MAX_TURN_DEGREES)):
                return 0
            aside = (rigid_matrix(np.r_[0, 0, 0, step]) for step in self.size / 10 * np.eye(3))
            return finest(motion) / max(float(np.median([finest(motion @ s) for s in aside])), 1e-3)

        # Rivals are compared by their peaks, since a scan with little contrast can share more
        # information with the scalp or the neck than with its own brain.
        winner = self.fittest(levels, starts)
        yield peak(winner), winner
        fixed, region = self.fixed(epi, mask, levels[0].scale)
        starts += candidate_motions(fixed, region, levels[0].moving, self.size)[: tuning.STARTS]
        winner = max(winner, self.fittest(levels, starts[1:]), key=peak)
        yield peak(winner), winner
        # The coarsest level goes by the outline, whose distortion can slide a slab astray.
        hops = np.r_[np.eye(6), -np.eye(6)] * tuning.HOP * np.repeat([1, self.size / 3], 3)
        starts += [winner @ rigid_about(hop, finest.centre) for hop in hops]
        others = self.fittest(levels[1:], starts), self.optimised(finest, starts[0])
        winner = max(winner, *others, key=peak)
        if peak(winner) < tuning.WEAK_PEAK:
            # The brain's smooth outline may not show a rotation at all, where the scalp does.
            across, count, bins = tuning.MI_LEVELS[-1]
            sparse = self.similarity(epi, mask, across, count // 4, bins)
            found = sorted((self.optimised(sparse, start) for start in starts), key=peak)
            winner = max(winner, *(self.optimised(finest, each) for each in found[-2:]), key=peak)
        yield peak(winner), winner

    def levels(self, epi: Image, mask: Array) -> list[MutualInformation]:
        return [self.similarity(epi, mask, *level) for level in tuning.MI_LEVELS]

    def fittest(self, levels: Sequence[MutualInformation], starts: list[Array]) -> Array:
        """Optimise the starts from coarse to fine, and keep only the best after each level."""
        for level, count in zip(levels, tuning.SURVIVORS, strict=False):
            found = (self.optimised(level, start) for start in starts)
            starts = sorted(found, key=level, reverse=True)[:count]
        return starts[0]

    def covered(self, epi: Image, mask: Array, motion: Array) -> Array:
        """The part of a mask that lies inside the T1w's field of view."""
        return mask & (self.t1w.moved(motion).covers(epi.affine, mask.shape) > 0)

    def information_before(self, before: Image, mask: Array, fit: AnatomicalFit) -> float:
        """That of the uncorrected volume, which is given its own best alignment."""
        similarity = self.similarity(before, mask, *tuning.MI_LEVELS[-1])
        motion = self.optimised(similarity, np.linalg.inv(fit.motion))
        return self.information(before, mask, np.linalg.inv(motion))

    def outline_information(self, epi: Image, mask: Array, motion: Array) -> float:
        """With the bias removed and the brain's edge included.

        A BOLD scan may have almost no contrast inside the brain, so only its outline can tell.
        """
        around = blur(mask.astype(np.float32), self.size / 55 / epi.zooms) > 0.15
        return self.information(bias_corrected(epi, self.size), around, motion, flatten=True)

    def information(self, epi: Image, mask: Array, motion: Array, flatten: bool = False) -> float:
        t1w = (
            (self.corrected if flatten else self.t1w)
            .shrunk(float(epi.zooms.min()) / 1.5)
            .moved(motion)
        )
        inside = self.covered(epi, mask, motion)
        if inside.sum() < 0.3 * mask.sum():
            return 0.0
        return mutual_information(epi.data[inside], t1w.on_grid(epi.affine, mask.shape)[inside])

    @cached_property
    def corrected(self) -> Image:
        return bias_corrected(self.t1w, self.size)

    @cached_property
    def without_scalp(self) -> Image:
        """The largest piece of thick tissue, which is the brain, and a margin around it."""
        tissue = Image(ramp(self.corrected.data, 0.6, 0.2), self.corrected.affine)
        tissue, image = (
            each.shrunk(self.size / tuning.MI_LEVELS[-1][0]) for each in (tissue, self.corrected)
        )
        sigmas = tuning.THICK_SIGMA * self.size / image.zooms
        core = large_parts(thick := blur(tissue.data, 0.9 * sigmas) > 0.88, thick, 0.999)
        bulk = blur(core.astype(np.float32), 4 * sigmas)
        core &= bulk > 0.3 * bulk.max()
        brain = ramp(blur(core.astype(np.float32), 2 * sigmas), 0.15, 0.1)
        # Fluid is told from what lies outside, since a BOLD scan may show only the outline.
        return Image(brain * (0.35 + 0.65 * image.data), image.affine)

    def fixed(self, epi: Image, mask: Array, voxel: float) -> tuple[Image, Image]:
        """An EPI volume between 0 and 1, and its brain with the edge around it."""
        small = bias_corrected(epi.shrunk(voxel), self.size)
        share = Image(mask.astype(np.float32), epi.affine).shrunk(voxel).data
        region = (blur(share, [1, 1, 1]) > 0.2).astype(np.float32)
        return Image(np.minimum(small.data / tuning.BRIGHTEST, 1), small.affine), Image(
            region, small.affine
        )

    def similarity(
        self, epi: Image, mask: Array, voxels_across: int, count: int, bins: int
    ) -> MutualInformation:
        voxel, finest = self.size / voxels_across, voxels_across == tuning.MI_LEVELS[-1][0]
        moving = self.corrected if finest else self.without_scalp
        (fixed, region), moving = self.fixed(epi, mask, voxel), moving.shrunk(voxel)
        places = scattered(region.data > 0, count)
        points, values = apply_affine(fixed.affine, places.T).T, Interpolator(fixed.data, 1)(places)
        scaled = Image(np.minimum(moving.data / tuning.BRIGHTEST, 1), moving.affine)
        return MutualInformation(points, values, scaled, voxel, bins)

    @staticmethod
    def optimised(similarity: MutualInformation, start: Array) -> Array:
        return register(similarity, start, tuning.MI_TOLERANCE, tuning.MI_STEPS)
