"""A global search for a head's position: all translations by FFT, for each of many rotations."""

from __future__ import annotations

from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..space.columns import slope
from ..space.image import Image
from ..space.rigid import centre_of, rigid_about
from ..space.types import Array
from . import tuning

# For images between 0 and 1, a weaker change from voxel to voxel is no edge.
FAINT_EDGE = 0.04


def edge_tensors(image: Array, weight: Array) -> Array:
    """Five components, whose dot product for two edges is cos² of their angle less its mean."""
    x, y, z = gradient = np.array([slope(image, axis) for axis in range(3)])
    tensors = x * y, x * z, y * z, (x * x - y * y) / 2, (2 * z * z - x * x - y * y) / 12**0.5
    return np.array(tensors) * (weight / (np.square(gradient).sum(axis=0) + FAINT_EDGE**2))


def candidate_motions(fixed: Image, region: Image, moving: Image, size: float) -> list[Array]:
    """The best translation for each rotation on a lattice, the most likely first.

    Edges are compared by their orientation alone, so neither contrast nor a bias field matters.

    Parameters
    ----------
    fixed, moving
        Images between 0 and 1, whose headers may be any distance apart.
    region
        Between 0 and 1: the part of ``fixed`` that counts.
    size
        The object's diameter in mm.

    Returns
    -------
    list of (4, 4) arrays
        Each takes world points of ``fixed`` to those of ``moving``.

    References
    ----------
    Haber E, Modersitzki J (2006). Intensity gradient based registration and fusion of multi-modal
    images. MICCAI, 726-733.
    """
    voxel, centre = size / tuning.SEARCH_VOXELS, centre_of(region.data, region.affine)
    fixed, region, moving = (image.shrunk(voxel) for image in (fixed, region, moving))
    corners = apply_affine(moving.affine, [*product(*((0, n - 1) for n in moving.data.shape))])
    box = (int(1.25 * tuning.SEARCH_VOXELS),) * 3
    # Past a few heads across, a field of view holds no more of one.
    counts = np.clip(np.ptp(corners, axis=0) / voxel + 4, box, 3 * box[0])
    shape = tuple(int(count) for count in np.ceil(counts / 4) * 4)

    def grid(middle: Array, counts: tuple[int, ...]) -> Array:
        return from_matvec(voxel * np.eye(3), middle - voxel * (np.array(counts) // 2))

    def spectrum(image: Image, weight: Array, affine: Array) -> Array:
        tensors = edge_tensors(image.on_grid(affine, weight.shape), weight)
        return np.fft.rfftn(tensors, shape, (1, 2, 3))

    world = grid(corners.mean(axis=0), shape)
    target, found = spectrum(moving, moving.covers(world, shape), world), []
    for rotation in rotation_lattice():
        rotated = rigid_about(np.r_[-rotation, 0, 0, 0], centre) @ grid(centre, box)
        weight = region.on_grid(rotated, box) * region.covers(rotated, box)
        products = (target * spectrum(fixed, weight, rotated).conj()).sum(axis=0)
        scores = np.fft.irfftn(products, shape, (0, 1, 2))
        middle = np.add(np.unravel_index(scores.argmax(), shape), box[0] // 2) % shape
        parameters = np.r_[rotation, apply_affine(world, middle) - centre]
        found.append((-scores.max(), rigid_about(parameters, centre)))
    return [motion for _, motion in sorted(found, key=lambda item: item[0])]


def rotation_lattice() -> Array:
    """Rotation vectors on a face-centred cubic lattice, which covers a ball with few points."""
    points = np.array([p for p in product(range(-3, 4), repeat=3) if sum(p) % 2 == 0])
    degrees = points * tuning.SEARCH_STEP_DEGREES
    return np.radians(degrees[np.linalg.norm(degrees, axis=1) <= tuning.SEARCH_DEGREES])
