"""A head with a known field, built around the MNI152 brain that ships with nilearn.

The template is the ICBM 152 nonlinear symmetric atlas 2009a, copyright 1993-2009 Louis Collins,
McConnell Brain Imaging Centre, Montreal Neurological Institute, McGill University.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sucor_nipype.simulation.atlas import atlas_image

VOXEL_MM = 2.0
AIR_HZ = 9.4 * 127.7  # air against tissue, in ppm, times the frequency at 3 T in MHz
# Centres and radii in MNI millimetres: the sphenoid and ethmoid sinuses, the frontal, the ears.
CAVITIES = (
    ((0, 28, -50), (11, 22, 11)),
    ((0, 74, -26), (14, 5, 8)),
    ((60, -24, -48), (11, 10, 8)),
    ((-60, -24, -48), (12, 9, 8)),
)


@dataclass(frozen=True)
class Head:
    """Images on one grid: T2- and T1-weighted signal, the brain, and the field in Hz."""

    t2w: NDArray[Any]
    t1w: NDArray[Any]
    brain: NDArray[Any]
    field: NDArray[Any]
    affine: NDArray[Any]


@cache
def simulated_head() -> Head:
    images = [atlas_image(kind) for kind in ("t1", "gm", "wm")]
    margin = 14
    t1w, grey, white = (
        np.pad(
            ndimage.gaussian_filter(image.get_fdata(dtype=np.float32), 0.6)[::2, ::2, ::2], margin
        )
        for image in images
    )
    affine = images[0].affine @ np.diag([VOXEL_MM] * 3 + [1])
    affine[:3, 3] -= margin * VOXEL_MM
    world = [
        affine[axis, 3] + VOXEL_MM * index
        for axis, index in enumerate(np.ogrid[tuple(map(slice, t1w.shape))])
    ]

    def ellipsoid(centre: tuple[int, ...], radii: tuple[int, ...]) -> NDArray[Any]:
        return np.asarray(
            sum(((w - c) / r) ** 2 for w, c, r in zip(world, centre, radii, strict=True)) < 1
        )

    brain = ndimage.binary_fill_holes(t1w > 0.15)
    outside = ndimage.distance_transform_edt(~brain) * VOXEL_MM
    scalp = ndimage.gaussian_filter(
        ((outside > 6) & (outside < 11) & (world[2] > -30)).astype(np.float32), 0.6
    )
    fluid = np.clip(ndimage.gaussian_filter(brain.astype(np.float32), 0.5) - grey - white, 0, 1)

    body = (
        (outside < 12)
        | ellipsoid((0, 15, -60), (72, 76, 70))
        | ellipsoid((0, -30, -110), (62, 68, 110))
    )
    for cavity in CAVITIES:
        body &= ~(ellipsoid(*cavity) & (outside > 7))
    field = shimmed(dipole_field(ndimage.gaussian_filter(body.astype(np.float32), 1)), brain, world)
    return Head(
        0.75 * grey + 0.5 * white + 1.7 * fluid + 0.15 * scalp,
        t1w + 0.7 * scalp,
        brain,
        field,
        affine,
    )


def dipole_field(body: NDArray[Any]) -> NDArray[Any]:
    """The field of a body in a magnet along z. The neck is continued, so that it has no end."""
    padded = np.pad(
        np.pad(body, ((0, 0), (0, 0), (40, 0)), mode="edge"), ((0, 24), (0, 24), (0, 24))
    )
    nx, ny, nz = padded.shape
    kx, ky, kz = np.meshgrid(
        fft.fftfreq(nx), fft.fftfreq(ny), fft.rfftfreq(nz), indexing="ij", sparse=True
    )
    kernel = 1 / 3 - kz**2 / np.maximum(kx**2 + ky**2 + kz**2, 1e-12)
    field = fft.irfftn(-AIR_HZ * kernel * fft.rfftn(padded), padded.shape)
    return np.asarray(field[:-24, :-24, 40:-24], np.float32)


def shimmed(field: NDArray[Any], brain: NDArray[Any], world: list[NDArray[Any]]) -> NDArray[Any]:
    """Less what first- and second-order shim coils can take out over the brain."""
    x, y, z = (coordinate / 100 for coordinate in world)
    coils = [1 + 0 * x, x, y, z, x * y, x * z, y * z, x**2 - y**2, 2 * z**2 - x**2 - y**2]
    design = np.transpose([np.broadcast_to(coil, field.shape)[brain] for coil in coils])
    currents = np.linalg.lstsq(design, field[brain], rcond=None)[0]
    return np.asarray(
        field - sum(current * coil for current, coil in zip(currents, coils, strict=True)),
        np.float32,
    )
