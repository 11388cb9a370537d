"""The data's term for one scan: its detail against what the anatomical image predicts."""

from __future__ import annotations

import numpy as np

from ...core.registration.similarity import correlation
from ...core.space.columns import slope
from ...core.space.polynomials import quadratic_terms
from ...core.space.sampling import Interpolator, sample_all
from ...core.space.separable import blur
from ...core.space.types import Array
from ...core.tissue.bias import bias_field
from ...core.tissue.statistics import class_means, classes, median, robust_scale, spread_over
from ..refinement.data_term import DataTerm
from ..refinement.forward import Corrected
from ..refinement.level import Level
from ..refinement.motion import with_rotations
from . import tuning
from .reference import AnatomicalReference


class AnatomicalDataTerm(DataTerm):
    """Learns, from the scan itself, how bright each class of anatomical voxel is, and how surely.

    A class is a range of brightness at a depth in the brain. No contrast is assumed. ``seen`` is
    the scan's brain on the level's voxels, and a ``transform`` takes the level's mm to the
    reference.
    """

    def __init__(
        self, level: Level, reference: AnatomicalReference, seen: Array, transform: Array
    ) -> None:
        self.level, self.reference = level, reference
        shares, depths = reference.maps(float(level.zooms.mean()))
        self.to_maps, self.maps = (
            np.linalg.inv(shares[0].affine),
            [Interpolator(each.data, 1) for each in shares],
        )
        grid = transform @ level.to_mm, level.shape
        near, far = (depth.on_grid(*grid) for depth in depths)
        self.brain = near * (self.around(seen, 8) > 0.05)
        covered = reference.brightness.covers(*grid)
        self.fov_weight = covered * (self.around(np.maximum(seen, self.brain), 4) > 0.1)
        self.region = self.fov_weight > 0
        self.voxels = np.array([*np.nonzero(self.region), np.ones(self.region.sum())], np.float32)
        self.fitted = spread_over(self.voxels.shape[1])
        # The depths are smooth, so they need not follow the small motions within a level.
        near, far = near[self.region], far[self.region]
        self.depths = np.array(
            classes(near, 0, 1, tuning.DEPTH_CLASSES)
            + classes(far, 0.1, 1, tuning.DEPTH_CLASSES)[1:]
        )
        self.inside = self.region & (seen > 0.5)
        self.weights = self.fov_weight
        self.bias = np.log(self.mean_of(level.scans[0].data, seen, 20) + tuning.FAINT)

    def around(self, values: Array, sigma: float) -> Array:
        return blur(values, sigma * self.reference.mm / self.level.zooms)

    def mean_of(self, values: Array, weight: Array, sigma: float) -> Array:
        return bias_field(values, weight, sigma * self.reference.mm / self.level.zooms, 1e-3)

    def resample_anatomy(self, transform: Array) -> None:
        """Find each voxel's shares of the classes."""
        to_maps = (self.to_maps @ transform @ self.level.to_mm)[:3].astype(np.float32)
        self.shares = sample_all(self.maps, to_maps @ self.voxels)
        shares, depths = (each[:, self.fitted].copy() for each in (self.shares, self.depths))
        self.memberships = (shares[:, None] * depths).reshape(-1, depths.shape[1])

    def regress_on_classes(self, values: Array, weight: Array) -> Array:
        means = class_means(
            self.memberships, *(each[self.region][self.fitted] for each in (values, weight))
        )
        by_depth = means.reshape(len(self.shares), -1).T @ self.shares
        return np.asarray(np.einsum("dv,dv->v", by_depth, self.depths))

    def compare(self, side: Corrected) -> None:
        """Learn from the scan as it is corrected so far, and set the residual and its slopes.

        Brightness is taken in logarithms and without the Jacobian, which a gradient echo defies.
        """
        jacobian = side.jacobian.clip(0.1, 4)
        self.observed = np.log((side.voxels / jacobian).clip(0) + np.float32(tuning.FAINT))
        self.predicted = predicted = self.observed - self.bias
        predicted[self.region] = self.regress_on_classes(predicted, self.weights)
        self.bias = self.bias + self.mean_of(
            self.observed - self.bias - predicted, self.weights, tuning.BIAS_SIGMA
        )
        residual = self.observed - self.bias - predicted
        residual -= self.mean_of(residual, self.weights, tuning.DETAIL_SIGMA)
        self.scale = max(robust_scale(residual[self.inside]), 1e-3)
        residual /= np.float32(self.scale)
        self.weights = self.weights_for(np.square(residual), side.coverage)

        # An edge's place is unsure by a like distance whatever its height, so each has one vote.
        slopes = [
            slope(predicted, a) / zoom for a, zoom in enumerate(self.level.zooms.astype("f4"))
        ]
        steepness = blur(np.sum(np.square(slopes), axis=0), [0.7] * 3)
        root = np.sqrt(self.weights / (1 + steepness / (median(steepness[self.inside]) + 1e-9)))
        self.residual = residual * root
        # The predicted slopes share no noise with the residual, so the field cannot flatten it.
        shifts = [part * root / -self.scale for part in slopes]
        axis = side.scan.axis
        half = shifts[axis] * np.float32(side.scan.voxels_per_hz * self.level.zooms[axis] / 2)
        half /= jacobian
        self.slopes = {axis: (half, -half)}
        self.motion_columns = with_rotations(self.level, shifts)

    def weights_for(self, squares: Array, measured: Array | None) -> Array:
        """Low at misfits, and for classes that often misfit, such as the scalp."""
        weights = self.fov_weight if measured is None else self.fov_weight * measured**4
        usual = np.log(squares + np.float32(0.3))
        usual -= usual[self.region].mean()
        scatter = np.exp(self.regress_on_classes(usual, weights).clip(-1.5, 3))
        weights = weights / (1 + blur(squares, [tuning.OUTLIER_BLUR] * 3) / tuning.OUTLIER_ONSET**2)
        weights[self.region] /= scatter
        return weights

    def agreement(self) -> tuple[float, Array]:
        """The correlation of the two images' detail deep in the brain, and around each voxel."""
        deep = self.inside & (self.brain > 0.9)
        weight = self.inside.astype(np.float32)
        ours, theirs = (
            np.tanh((image - self.mean_of(image, weight, 4)) / np.float32(3 * self.scale)) * weight
            for image in (self.observed - self.bias, self.predicted)
        )
        both, *each = (self.around(v, 6) for v in (ours * theirs, ours * ours, theirs * theirs))
        return correlation(ours[deep], theirs[deep]), both / np.sqrt(each[0] * each[1] + 1e-8)

    def sideways(self) -> float | None:
        """The RMS of the smooth displacement across the PE axis that the residual asks for."""
        if min(self.inside.shape) < 3:  # too few slices for a quadratic
            return None
        place = np.array(np.nonzero(self.inside), np.float32)
        place = (place - place.mean(axis=1, keepdims=True)) / (place.std(axis=1)[:, None] + 1e-6)
        terms = quadratic_terms(*place)
        squares = 0.0
        for axis in {0, 1, 2} - self.slopes.keys():
            design = (terms * self.motion_columns[3 + axis][self.inside]).astype(float)
            normal = design @ design.T
            normal += (1e-3 * np.trace(normal) / len(normal) + 1e-9) * np.eye(len(normal))
            found = np.linalg.solve(normal, design @ self.residual[self.inside])
            squares += float(np.mean(np.square(found @ terms)))
        return squares**0.5
