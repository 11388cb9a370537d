"""Rigid registration of a T1w or T2w to an EPI volume, and their mutual information."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, product
from typing import Any

import numpy as np

from ..space.image import Image
from ..space.rigid import centre_of, rigid_matrix
from ..space.separable import blur
from ..space.types import Array
from ..tissue.statistics import tissue_level, tissue_threshold
from .similarity import mutual_information

SAMPLES = 20_000
# A true fit is a peak: a tenth of the head away, the information is far lower.
# On real heads, true fits are 3.5 times higher or more, and false ones at most 1.35.
MIN_PEAK = 1.8


@dataclass(frozen=True)
class AnatomicalFit:
    """``motion`` takes world points of the T1w to those of the EPI volume."""

    motion: Array
    information: float


class Coregistrar:
    """A T1w image, to be aligned to EPI volumes of an object ``size`` mm across."""

    def __init__(self, t1w: Image, size: float) -> None:
        self.size = size
        self.versions: dict[tuple[float, bool], Image] = {}
        self.t1w = Image(np.nan_to_num(t1w.data, posinf=0, neginf=0), t1w.affine).shrunk(size / 160)

    def search(self, epi: Image, mask: Array) -> AnatomicalFit | None:
        """None if no start leads to a clear peak."""
        peak, fit = self.best(epi, mask)
        return fit if peak > MIN_PEAK else None

    def best(self, epi: Image, mask: Array) -> tuple[float, AnatomicalFit]:
        """Align from each start in rotation, until one leads to a clear peak. Give the highest."""
        aside = [rigid_matrix(np.r_[0, 0, 0, step]) for step in self.size / 10 * np.eye(3)]
        tried = []
        for start in self.starts(epi, mask):
            fit = self.refit(epi, mask, self.optimise(epi, mask, start, 32))
            here, *nearby = (
                self.outline_information(epi, mask, shift @ fit.motion)
                for shift in [np.eye(4), *aside]
            )
            tried.append((here / floor if (floor := float(np.median(nearby))) else 0, fit))
            if tried[-1][0] > MIN_PEAK:
                break
        return max(tried, key=lambda found: found[0])

    def starts(self, epi: Image, mask: Array) -> Iterator[Array]:
        """The headers; then, for a T1w of another session, the best shifts around its centre."""
        yield np.eye(4)
        coarse = Coregistrar(self.t1w.shrunk(self.size / 24), self.size)
        small = epi.shrunk(self.size / 24)
        brain = Image(mask.astype(np.float32), epi.affine).shrunk(self.size / 24).data > 0.5
        head = coarse.t1w.data > tissue_threshold(coarse.t1w.data)
        centres = centre_of(mask, epi.affine) - centre_of(head, coarse.t1w.affine)
        # The face and neck pull the T1w's centre forward and down by up to a third of the head.
        steps = product((0,), np.linspace(-0.2, 0.2, 7), np.linspace(-0.35, 0.35, 13))
        shifts = [
            rigid_matrix(np.r_[0, 0, 0, centres + self.size * np.array(step)]) for step in steps
        ]
        # Few samples inflate the information, so shifts that lose overlap are out of the running.
        overlaps = [coarse.covered(small, brain, shift).sum() for shift in shifts]
        shifts = list(compress(shifts, np.array(overlaps) >= 0.9 * max(overlaps)))
        shifts.sort(key=lambda shift: -coarse.outline_information(small, brain, shift))
        yield from shifts[:3]

    def covered(self, epi: Image, mask: Array, motion: Array) -> Array:
        """The part of a mask that lies inside the T1w's field of view."""
        return mask & (self.t1w.moved(motion).covers(epi.affine, mask.shape) > 0)

    def refit(self, epi: Image, mask: Array, start: Array) -> AnatomicalFit:
        """Polish an alignment, so that each volume is measured at its own best."""
        motion = self.optimise(epi, mask, start, 72)
        return AnatomicalFit(motion, self.information(epi, mask, motion))

    def information_before(self, before: Image, mask: Array, fit: AnatomicalFit) -> float:
        """That of the uncorrected volume, which is given its own best alignment."""
        return self.refit(before, mask, fit.motion).information

    def outline_information(self, epi: Image, mask: Array, motion: Array) -> float:
        """With the bias removed and the brain's edge included.

        A BOLD scan may have almost no contrast inside the brain, so only its outline can tell.
        """
        around = blur(mask.astype(np.float32), self.size / 55 / epi.zooms) > 0.15
        return self.information(flattened(epi, self.size), around, motion, flatten=True)

    def information(self, epi: Image, mask: Array, motion: Array, flatten: bool = False) -> float:
        t1w = self.prepared(float(epi.zooms.min()) / 1.5, flatten).moved(motion)
        inside = self.covered(epi, mask, motion)
        if inside.sum() < 0.3 * mask.sum():
            return 0.0
        return mutual_information(epi.data[inside], t1w.on_grid(epi.affine, mask.shape)[inside])

    def prepared(self, voxel: float, flatten: bool) -> Image:
        if (voxel, flatten) not in self.versions:
            small = self.prepared(voxel, False) if flatten else self.t1w.shrunk(voxel)
            self.versions[voxel, flatten] = flattened(small, self.size) if flatten else small
        return self.versions[voxel, flatten]

    def optimise(self, epi: Image, mask: Array, start: Array, voxels_across: int) -> Array:
        import SimpleITK

        sitk: Any = SimpleITK
        voxel = self.size / voxels_across
        fixed, moving = (
            flattened(epi.shrunk(voxel), self.size),
            self.prepared(voxel, flatten=True).moved(start),
        )
        share = Image(mask.astype(np.float32), epi.affine).shrunk(voxel).data
        region = blur(share, [1, 1, 1]) > 0.2

        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)  # sums in one order: one result
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        transform = sitk.Euler3DTransform(centre_of(mask, epi.affine).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsMattesMutualInformation(24 if voxels_across < 40 else 40)
        method.SetMetricFixedMask(as_itk(sitk, region.astype(np.uint8), fixed.affine))
        method.SetMetricSamplingStrategy(method.REGULAR)
        method.SetMetricSamplingPercentage(min(1, SAMPLES / max(region.sum(), 1)), 1)
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetInterpolator(sitk.sitkLinear)
        # Rotations are scaled by the head's radius, so that a step is in mm whatever its kind.
        method.SetOptimizerScales([(self.size / 3) ** 2] * 3 + [1] * 3)
        method.SetOptimizerAsRegularStepGradientDescent(voxel / 3, voxel / 60, 60, 0.6, 1e-12)
        method.SetInitialTransform(transform)
        try:
            method.Execute(*(as_itk(sitk, i.data, i.affine) for i in (fixed, moving)))
        except RuntimeError:  # ITK raises when the images do not overlap, or one is constant
            return start
        to_t1w = np.eye(4)
        to_t1w[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
        to_t1w[:3, 3] = transform.TransformPoint((0, 0, 0))
        return np.linalg.solve(to_t1w, start)


def flattened(image: Image, size: float) -> Image:
    """Less the coil's bias, which would otherwise align itself instead of the anatomy.

    Bright fat and pile-up are clipped, so that tissue gets the histogram's bins.
    """
    data = np.clip(image.data / np.float32(tissue_level(image.data) or 1), 0, 3)
    tissue, sigma = (data >= tissue_threshold(data)).astype(np.float32), size / 14 / image.zooms
    bias = (blur(data * tissue, sigma) + 0.01) / (blur(tissue, sigma) + 0.01)
    return Image(np.clip(data / bias, 0, 2.5).astype(np.float32), image.affine)


def as_itk(sitk: Any, data: Array, affine: Array) -> Any:
    """An ITK image in RAS. Both images are, so the transform between them is too."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(data.T))
    zooms = np.linalg.norm(affine[:3, :3], axis=0)
    image.SetSpacing(zooms.tolist())
    image.SetDirection((affine[:3, :3] / zooms).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image
