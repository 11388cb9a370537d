"""A scan's detail against what an anatomical image predicts of it."""

from __future__ import annotations

import numpy as np

from ..space.columns import slope
from ..space.image import Image
from ..space.rigid import centre_of
from ..space.sampling import Interpolator, sample_all
from ..space.separable import blur
from ..space.types import Array
from ..tissue.bias import bias_field
from ..tissue.statistics import class_means, classes, median, robust_scale, spread_over
from . import tuning
from .anatomical_reference import AnatomicalReference
from .rigid import Linearization, motion_jacobian
from .similarity import correlation


class AnatomicalPrediction:
    """Learns, from the scan itself, how bright each class of anatomical voxel is, and how surely.

    A class is a range of brightness at a depth in the brain. No contrast is assumed. It is a
    similarity measure for `register`, and the data term of a fieldmap-less estimate.

    Parameters
    ----------
    scan
        In units of its tissue.
    seen
        The share of brain in the scan's voxels.
    reference, transform
        The anatomical image, and the first map from the scan's world to its own.

    References
    ----------
    Roche A, et al. (1998). The correlation ratio as a new similarity measure for multimodal image
    registration. MICCAI, 1115-1124.
    """

    relaxation: float = tuning.PREDICTION_RELAXATION

    def __init__(
        self, scan: Image, seen: Array, reference: AnatomicalReference, transform: Array
    ) -> None:
        self.scan, self.reference, self.zooms = scan, reference, scan.zooms
        self.scale, self.radius = float(self.zooms.mean()), reference.mm * tuning.ADULT_MM / 2
        self.centre = centre_of(seen, scan.affine)
        shares, depths = reference.maps(self.scale)
        self.to_maps = np.linalg.inv(shares[0].affine)
        self.maps = [Interpolator(each.data, 1) for each in shares]
        grid = transform @ scan.affine, seen.shape
        near, far = (depth.on_grid(*grid) for depth in depths)
        self.brain = near * (self.around(seen, 8) > 0.05)
        covered = reference.brightness.covers(*grid)
        self.fov_weight = covered * (self.around(np.maximum(seen, self.brain), 4) > 0.1)
        self.region = self.fov_weight > 0
        self.voxels = np.array([*np.nonzero(self.region), np.ones(self.region.sum())], np.float32)
        self.arms = (scan.affine[:3] @ self.voxels - self.centre[:, None]).astype(np.float32)
        self.fitted = spread_over(self.voxels.shape[1])
        self.inside = self.region & (seen > 0.5)
        self.weights = self.fov_weight
        self.bias = np.log(self.mean_of(scan.data, seen, 20) + tuning.FAINT)
        # The depths are smooth, so they need not follow the transform.
        near, far, count = near[self.region], far[self.region], tuning.DEPTH_CLASSES
        self.depths = np.array(classes(near, 0, 1, count) + classes(far, 0.1, 1, count)[1:])

    def around(self, values: Array, sigma: float) -> Array:
        return blur(values, sigma * self.reference.mm / self.zooms)

    def mean_of(self, values: Array, weight: Array, sigma: float) -> Array:
        return bias_field(values, weight, sigma * self.reference.mm / self.zooms, 1e-3)

    def resample_anatomy(self, transform: Array) -> None:
        """Find each voxel's shares of the classes."""
        to_maps = (self.to_maps @ transform @ self.scan.affine)[:3].astype(np.float32)
        self.shares = sample_all(self.maps, to_maps @ self.voxels)
        shares, depths = (each[:, self.fitted].copy() for each in (self.shares, self.depths))
        self.memberships = (shares[:, None] * depths).reshape(-1, depths.shape[1])

    def regress_on_classes(self, values: Array, weight: Array) -> Array:
        means = class_means(
            self.memberships, *(each[self.region][self.fitted] for each in (values, weight))
        )
        by_depth = means.reshape(len(self.shares), -1).T @ self.shares
        return np.asarray(np.einsum("dv,dv->v", by_depth, self.depths))

    def compare(
        self, values: Array, transform: Array, measured: Array | None = None
    ) -> tuple[Array, list[Array]]:
        """Learn from the scan's ``values``, which may have been corrected since the last call.

        Returns
        -------
        residual, slopes
            The weighted residual of the logarithms, and its changes as the transform moves by 1 mm
            along each of the scan's axes.
        """
        self.resample_anatomy(transform)
        self.observed = np.log(values.clip(0) + np.float32(tuning.FAINT))
        self.predicted = predicted = self.observed - self.bias
        predicted[self.region] = self.regress_on_classes(predicted, self.weights)
        self.bias = self.bias + self.mean_of(
            self.observed - self.bias - predicted, self.weights, tuning.BIAS_SIGMA
        )
        residual = self.observed - self.bias - predicted
        residual -= self.mean_of(residual, self.weights, tuning.DETAIL_SIGMA)
        self.noise = max(robust_scale(residual[self.inside]), 1e-3)
        residual /= np.float32(self.noise)
        self.weights = self.weights_for(np.square(residual), measured)

        # An edge's place is unsure by a like distance whatever its height, so each has one vote.
        slopes = [slope(predicted, a) / zoom for a, zoom in enumerate(self.zooms.astype("f4"))]
        steepness = blur(np.sum(np.square(slopes), axis=0), [0.7] * 3)
        root = np.sqrt(self.weights / (1 + steepness / (median(steepness[self.inside]) + 1e-9)))
        # The predicted slopes share no noise with the residual, so a field cannot flatten it.
        return residual * root, [part * root / -self.noise for part in slopes]

    def linearize(self, motion: Array, nuisance: Array | None) -> Linearization:
        residual, slopes = self.compare(self.scan.data, motion)
        to_world = np.linalg.inv(self.scan.affine[:3, :3] / self.zooms).T.astype(np.float32)
        gradient, residual = (
            to_world @ [part[self.region] for part in slopes],
            residual[self.region],
        )
        return Linearization(motion_jacobian(self.arms, gradient), residual, np.ones_like(residual))

    def weights_for(self, squares: Array, measured: Array | None) -> Array:
        """Low at misfits, and for classes that often misfit, such as the scalp."""
        weights = self.fov_weight if measured is None else self.fov_weight * measured**4
        usual = np.log(squares + np.float32(0.3))
        usual -= usual[self.region].mean()
        scatter = np.exp(self.regress_on_classes(usual, weights).clip(-1.5, 3))
        weights = weights / (1 + blur(squares, [tuning.MISFIT_BLUR] * 3) / tuning.MISFIT_ONSET**2)
        weights[self.region] /= scatter
        return weights

    def agreement(self) -> tuple[float, Array]:
        """The correlation of the two images' detail deep in the brain, and around each voxel."""
        deep = self.inside & (self.brain > 0.9)
        weight = self.inside.astype(np.float32)
        ours, theirs = (
            np.tanh((image - self.mean_of(image, weight, 4)) / np.float32(3 * self.noise)) * weight
            for image in (self.observed - self.bias, self.predicted)
        )
        both, *each = (self.around(v, 6) for v in (ours * theirs, ours * ours, theirs * theirs))
        return correlation(ours[deep], theirs[deep]), both / np.sqrt(each[0] * each[1] + 1e-8)
