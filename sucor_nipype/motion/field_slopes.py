"""How the susceptibility field changes as the head turns, from the images that it leaves."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..core.space.columns import slope, steepness
from ..core.space.image import Image
from ..core.space.separable import blur, cosine_matrix, transform, transposed
from ..core.space.types import Array
from ..core.tissue.statistics import median, tissue_level

# Across the object: the voxels of the fit, and the half waves of its finest cosine.
VOXELS_ACROSS, COSINES_ACROSS = 48, 7
# In radians: with less spread, the change is a hundredth of a voxel, and not worth fitting.
MIN_TILT = 0.004
# In Hz a radian, with the object's diameter as the unit of length: the scale of the slopes'
# Laplacian deep in the brain, and that of the slopes themselves. Any softer, and a task's response
# that is in step with the motion is partly taken for a change of the Jacobian.
CURVATURE, SCALE = 4.0, 100.0
# The prior gives way outside the brain, to this share; and where the field is some times as steep
# as usual, up to the second figure. The sources lie there.
OUTSIDE, STEEP = 0.01, (2, 12)
# Neighbouring voxels share their errors, so this many count as one.
OVERDISPERSION = 4.0


def turns_enough(tilts: Array) -> bool:
    """Whether some volumes' (volumes, 2) tilts could show the field's change."""
    return len(tilts) > 3 and bool(np.linalg.norm(tilts.std(axis=0)) > MIN_TILT)


def fit_field_slopes(
    mean: Image,
    field: Image,
    brain: Array,
    residuals: Array,
    tilts: Array,
    per_hz: Array,
    size: float,
) -> Image:
    """Explain the part of corrected volumes that follows the head's tilts as a displacement.

    Like the field itself, its change is harmonic inside the brain. A response cannot be, so it
    stays even where it is in step with the motion.

    Parameters
    ----------
    mean, field, brain
        In head coordinates: the mean corrected volume, the field in Hz, and the share of brain on
        that volume's grid.
    residuals : (volumes, voxels) array
        Each corrected volume's prediction less the volume, flattened in Fortran's order.
    tilts : (volumes, 2) array
        Each one's, less that of its prediction; and negated if its polarity is the reverse.
    per_hz, size
        The displacement by 1 Hz, and the object's diameter, in world mm.

    Returns
    -------
    Image
        The two maps of `FieldSlopes`, along a first axis.

    References
    ----------
    Andersson JLR, Hutton C, Ashburner J, Turner R, Friston K (2001). Modeling geometric
    deformations in EPI time series. NeuroImage 13, 903-919.
    """
    sigmas, level = size / 60 / mean.zooms, np.float32(tissue_level(mean.data) or 1)
    near = blur(brain, sigmas) > 0.1

    def as_image(flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(near.shape, order="F") / level)

    along = np.linalg.solve(mean.affine[:3, :3], per_hz).astype(np.float32)
    axis, image = int(np.abs(along * mean.zooms).argmax()), as_image(mean.data.ravel("F"))
    basis, squares = cosine_basis(mean, size)
    steep = blur(steepness(field.on_grid(mean.affine, near.shape), mean.zooms), sigmas)
    softness = 1 + np.square((steep / (median(steep[near]) + 1e-6)).clip(0, STEEP[1]) / STEEP[0])
    stiffness = (
        (blur(brain, 2 * sigmas) ** 4 + OUTSIDE) / np.square(CURVATURE * softness) / near.size
    )
    prior = (
        gram(stiffness, basis, basis) * np.outer(squares, squares) + np.eye(len(squares)) / SCALE**2
    )
    # A displacement d changes an image by image' · d + image · d'.
    stretches = [slope(each, 0) if a == axis else each for a, each in enumerate(basis)]
    terms = (along[axis] * slope(image, axis), basis), (along[axis] * image, stretches)

    # Along the tilts' principal axes, the two maps are independent problems.
    scores, strengths, directions = np.linalg.svd(tilts.astype(np.float32), full_matrices=False)
    effects, some = scores.T @ residuals, slice(None, None, len(scores) // 6 + 1)
    rest = np.square(residuals[some] - scores[some] @ effects).mean(axis=0)
    noise = blur(as_image(rest) / level, sigmas / 2)
    weight = near / (OVERDISPERSION * (noise + np.float32(median(noise[near]) / 2 + 1e-7)))
    normal = sum(
        gram(weight * a * b, left, right) for (a, left), (b, right) in product(terms, terms)
    )
    found = np.zeros((2, len(squares)), np.float32)
    for effect, strength, direction in zip(effects, strengths, directions, strict=True):
        observed = weight * as_image(effect) * strength
        gradient = sum(transform(transposed(each), observed * a) for a, each in terms)
        found += np.outer(
            direction, np.linalg.solve(normal * strength**2 + prior, np.ravel(gradient))
        )
    maps = (transform(basis, each.reshape([b.shape[1] for b in basis])) for each in found)
    return Image(np.array([*maps]), mean.affine)


def cosine_basis(grid: Image, size: float) -> tuple[list[Array], Array]:
    """For each axis, the (voxels, cosines) basis; and the Laplacian of each product, over
    itself."""
    basis, squares = [], np.zeros((1, 1, 1))
    for axis, (count, zoom) in enumerate(zip(grid.data.shape, grid.zooms, strict=True)):
        extent = count * zoom / size
        orders = np.arange(min(count, int(COSINES_ACROSS * min(extent, 1.3)) + 1))
        basis.append(cosine_matrix(count)[orders].T * np.float32(count**0.5))
        squares = squares + np.square(np.pi * orders / extent).reshape(np.roll([-1, 1, 1], axis))
    return basis, squares.ravel().astype(np.float32)


def gram(weight: Array, left: list[Array], right: list[Array]) -> Array:
    """The weighted products of two separable bases' functions, an axis at a time."""
    pairs = [
        np.einsum("va,vb->abv", a, b).reshape(-1, len(a)) for a, b in zip(left, right, strict=True)
    ]
    counts = [each.shape[1] for each in left]
    sums = transform(pairs, np.ascontiguousarray(weight, np.float32)).reshape(np.repeat(counts, 2))
    return sums.transpose(0, 2, 4, 1, 3, 5).reshape(np.prod(counts), -1)
