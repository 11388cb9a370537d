"""The shapes that a head's field is likely to have: that of its air, and those of the shim."""

from __future__ import annotations

import numpy as np

from ...core.registration.anatomical_reference import AnatomicalReference
from ...core.space.dipole import Dipoles
from ...core.space.image import Image
from ...core.space.polynomials import quadratic_terms
from ...core.space.rigid import mapped_grid
from ...core.space.separable import blur
from ...core.space.types import Array
from ...core.tissue.statistics import ramp
from . import tuning

# Air against tissue, in ppm, times the frequency at 3 T in MHz.
AIR_HZ = 9.4 * 127.7
# A box that holds the head and the neck, and its middle from the brain's centre.
BOX_VOXELS, BOX_MIDDLE = (54, 66, 60), (0, 5, -25)
NECK_VOXELS, PADDED = 15, (64, 80, 108)
AIR_SHAPES = 2


def field_basis(reference: AnatomicalReference) -> tuple[list[Image], Array]:
    """Fields in Hz, the air's first, and the covariance of their strengths.

    The world's axes are taken to be the scanner's: the magnet along z, and the face towards y.
    """
    affine = np.diag([tuning.AIR_VOXEL] * 3 + [1.0])
    affine[:3, 3] = BOX_MIDDLE - tuning.AIR_VOXEL * (np.array(BOX_VOXELS) - 1) / 2
    x, y, z = mapped_grid(affine, BOX_VOXELS)
    affine[:3] *= reference.mm
    affine[:3, 3] += reference.centre

    brain, flesh = (each.on_grid(affine, BOX_VOXELS) for each in (reference.brain, reference.flesh))
    body = np.maximum(2 * flesh, 8 * smoothed(brain, 0.7)).clip(0, 1)
    outline = np.maximum(
        body, ramp(smoothed((5 * smoothed(body, 2.5)).clip(0, 1), 2.5), 0.87, 0.14)
    )
    # Bone is as dark as air. Cavities lie under the front and the middle of the brain.
    cavities = (outline - body) * ramp(0.3 * y - z, 15, 20) * ramp(y, -40, 20)

    shims = quadratic_terms(x / 80, y / 80, z / 80)
    inside, near = brain >= 0.5 * brain.max(), (3 * smoothed(brain, 1)).clip(1e-4, 1)
    shapes = []
    for air in 1 - outline, cavities:
        field = dipole_field(smoothed(air - air[0, 0, -1], 0.7))
        field -= np.tensordot(np.linalg.lstsq(shims[:, inside].T, field[inside], None)[0], shims, 1)
        # Outside the brain the field is wild, and no scan shows it.
        shapes.append(field * near + (1 - near) * smoothed(field * near, 2) / smoothed(near, 2))

    scales = [tuning.OWN_SCALE] * AIR_SHAPES + [tuning.SHIM_SCALE] * (len(shims) - 1)
    covariance = np.diag(np.square(scales))
    covariance[:AIR_SHAPES, :AIR_SHAPES] += tuning.SHARED_SCALE**2
    return [Image(shape.astype(np.float32), affine) for shape in (*shapes, *shims[1:])], covariance


def smoothed(values: Array, voxels: float) -> Array:
    return blur(values, [voxels] * 3)


def dipole_field(air: Array) -> Array:
    """The field of air in tissue, at 3 T. The neck goes on past the box."""
    air = np.pad(air, ((0, 0), (0, 0), (NECK_VOXELS, 0)), "edge")
    field = Dipoles(PADDED)(air)
    return AIR_HZ * field[tuple(map(slice, air.shape))][..., NECK_VOXELS:].astype(np.float32)
