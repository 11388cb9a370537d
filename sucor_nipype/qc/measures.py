"""Numbers that say how a correction went."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from nibabel.affines import apply_affine

from ..core.space.image import Image
from ..core.space.rigid import centred, rigid_parameters, voxel_sizes
from ..core.space.types import Array
from ..core.tissue.similarity import correlation
from ..io.record import SignalLoss

# The refinement resists folds, so a field that would fold ends up a little under this.
FLATTENED_JACOBIAN = 0.16
LEAST_LOSS = 1 / 3
MOST_LOSSES = 5


def pair_agreement(pair: Sequence[Array]) -> tuple[float, float]:
    """NCC and RMSE of two polarities' values. The RMSE is in the first one's units."""
    first, second = pair
    gain = first.mean() / second.mean() if second.any() else 1
    return correlation(first, second), float(
        np.sqrt(np.mean(np.square(first - gain * second, dtype=float)))
    )


def motion_parameters(motion: Array, affine: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """A world motion as degrees about, and mm along, a grid's voxel axes through its centre."""
    frame = affine @ np.linalg.inv(centred(shape, voxel_sizes(affine)))
    parameters = rigid_parameters(np.linalg.solve(frame, motion @ frame))
    return np.round(np.degrees(parameters[:3]), 4), np.round(parameters[3:], 4)


def surface_travel(motion: Array, centre: Array, size: float) -> float:
    """The furthest, in mm, that a motion takes a pole of a sphere of diameter ``size``."""
    poles = centre + size / 2 * np.vstack([np.eye(3), -np.eye(3)])
    return float(np.linalg.norm(poles @ motion[:3, :3].T + motion[:3, 3] - poles, axis=1).max())


def centre_of(mask: Array, affine: Array) -> Array:
    """The world position of a mask's centre of mass."""
    profiles = (mask.sum(axis=tuple({0, 1, 2} - {axis})) + 1e-9 for axis in range(3))
    voxel = [np.average(np.arange(len(profile)), weights=profile) for profile in profiles]
    return np.asarray(affine[:3, :3] @ voxel + affine[:3, 3])


def percent(condition: Array) -> float:
    return 100 * float(np.mean(condition)) if condition.size else 0.0


def share_of(part: Array, whole: Array) -> float:
    return float(np.abs(part).sum() / max(np.abs(whole).sum(), 1e-20))


def voxel_picker(mask: Array) -> Callable[[Array], Array]:
    """Takes the values in a mask, in NIfTI's memory order, which is several times faster."""
    chosen = np.ascontiguousarray(mask.T)
    return lambda image: image.T[chosen]


def signal_losses(
    imbalance: Image, inside: Array, names: Sequence[str], size: float
) -> list[SignalLoss]:
    """The worst few places, a fifth of the object apart, where one of a pair lacks signal."""
    lossy = inside & (np.abs(imbalance.data) > LEAST_LOSS)
    points, shares = apply_affine(imbalance.affine, np.argwhere(lossy)), imbalance.data[lossy]
    losses: list[SignalLoss] = []
    while shares.size and len(losses) < MOST_LOSSES:
        worst = np.abs(shares).argmax()
        name, centre = names[int(shares[worst] > 0)], points[worst].round(1).tolist()
        losses.append(SignalLoss(name, centre, round(100 * abs(float(shares[worst])), 1)))
        apart = np.linalg.norm(points - points[worst], axis=1) > size / 5
        points, shares = points[apart], shares[apart]
    return losses
