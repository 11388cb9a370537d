"""What an image says about its object: where the tissue is, how large, how bright and how noisy."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.types import Array

MAD_TO_SIGMA = 1.4826


def sample(values: Array, count: int = 50_000) -> Array:
    """About ``count`` of the values, evenly spread: enough for a median, and much quicker."""
    flat = values.ravel(order="K")
    return flat[:: (flat.size // count) | 1]


def quantile(values: Array, share: float) -> float:
    """The nearest value. NumPy's own takes several times as long, and imports `numpy.ma`."""
    rank = round(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def median(values: Array) -> float:
    return quantile(values, 0.5)


def robust_scale(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies."""
    if not values.size:
        return 0.0
    values = sample(values)
    return MAD_TO_SIGMA * median(np.abs(values - median(values)))


def tissue_level(image: Array) -> float:
    """The typical intensity of tissue: the median of what is brighter than the image's mean."""
    values = sample(image)
    bright = values[values >= values.mean() * (1 - 1e-6)]
    return median(bright) if bright.any() else float(image.max())


def tissue_threshold(image: Array) -> float:
    """An intensity between air and tissue, which a high noise floor raises."""
    level = tissue_level(image)
    air = min(quantile(sample(image), 0.15), 0.5 * level)
    return air + 0.3 * (level - air)


def object_size(tissue: Array, zooms: Array) -> float:
    """The object's diameter in the units of ``zooms``, from its two longest axes.

    The shortest is left out, so that a thin slab of a head counts as a head.
    """
    spreads = []
    for axis, zoom in enumerate(zooms):
        profile = tissue.sum(axis=tuple({0, 1, 2} - {axis})) + 1e-9
        positions = np.arange(len(profile))
        variance = np.average(
            (positions - np.average(positions, weights=profile)) ** 2, weights=profile
        )
        spreads.append(zoom * np.sqrt(20 * (variance + 1 / 12)))  # exact for an ellipsoid
    return float(np.mean(sorted(spreads)[1:]))


def diameter(image: Image) -> float:
    """The diameter in mm of the object that an image shows."""
    return object_size(image.data > tissue_threshold(image.data), image.zooms)


def background_noise(image: Array) -> float:
    """The paper's noise estimate: the robust scale of the voxels outside the object."""
    values = sample(image, 200_000)
    return robust_scale(values[values < tissue_threshold(image)])


def noise_floor(image: Array) -> float:
    """The mean magnitude of pure noise. It is 0 where the scanner has blanked the background."""
    values = sample(image, 200_000)
    air = values[values < tissue_threshold(image)]
    if air.size < 0.05 * values.size:
        return 0.0
    # Dim tissue and ghosts fill the upper half; 1.65 takes Rayleigh's lower quartile to its mean.
    return min(1.65 * quantile(air, 0.25), median(air))


def has_dark_air(image: Array) -> bool:
    """Whether it looks like a magnitude. A phase is signed, or as bright in air as in tissue."""
    values = np.nan_to_num(sample(image), posinf=0, neginf=0)
    level = tissue_level(values)
    return bool(np.mean(values < -0.1 * level) < 0.01 and np.mean(values < 0.15 * level) > 0.2)


def has_noisy_air(image: Array) -> bool:
    """Whether it looks acquired. A computed map is masked in air, or is wild there."""
    values = np.nan_to_num(sample(image), posinf=0, neginf=0)
    faint = (values > 0) & (values < 0.15 * tissue_level(values))
    return has_dark_air(image) and bool(np.mean(faint) > 0.1)


def looks_like_phase(image: Array) -> bool:
    """Whether values are spread about evenly to both sides of 0, as no signal's are."""
    values = sample(image, 20_000)
    values = values[np.isfinite(values) & (values != 0)]
    if values.size < 100 or not -1.1 * values.max() < values.min() < -0.9 * values.max():
        return False
    # Noise and signed signal thin out towards their extremes, where a phase just wraps.
    outer = np.abs(values) > 0.8 * values.max()
    return min(np.mean(outer & (values > 0)), np.mean(outer & (values < 0))) > 0.03


def percent(condition: Array) -> float:
    return 100 * float(np.mean(condition)) if condition.size else 0.0


def ramp(values: Array, middle: float, width: float) -> Array:
    """A soft threshold."""
    return np.clip((values - middle) / width + 0.5, 0, 1).astype(np.float32)


def classes(values: Array, low: float, high: float, count: int) -> list[Array]:
    """Each value's shares of ``count`` evenly spaced classes. They add up to 1."""
    place = np.clip((values - low) / (high - low), 0, 1) * np.float32(count - 1)
    return [np.maximum(1 - np.abs(place - index), 0) for index in range(count)]


def class_means(memberships: Array, values: Array, weight: Array) -> Array:
    """One value for each class, by weighted least squares. ``memberships`` is (classes, voxels)."""
    root = np.sqrt(weight)
    weighted = memberships * root
    normal = (weighted @ weighted.T).astype(float)
    normal += (1e-5 * np.trace(normal) / len(normal) + 1e-12) * np.eye(len(normal))
    return np.linalg.solve(normal, weighted @ (values * root)).astype(np.float32)


def spread_over(count: int) -> slice:
    """Enough of so many voxels for `class_means`."""
    return slice(None, None, count // 25_000 + 1)
