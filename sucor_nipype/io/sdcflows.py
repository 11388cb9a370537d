"""The B-spline coefficient files from which sdcflows and fMRIPrep rebuild a field."""

from __future__ import annotations

import nibabel as nb
import numpy as np

from ..core.space.image import Image
from ..core.space.knots import fit_coefficients
from ..core.space.rigid import rigid_about, voxel_sizes
from ..core.space.types import Array

KNOTS_ACROSS_OBJECT = 64
# fMRIPrep takes axes as parallel when their cross products are under 1e-3 mm².
PARALLEL_MM2 = 1e-3


def positive_flips(affine: Array) -> list[int]:
    """The axes to reverse so that each points right, forward or up."""
    return [
        axis for axis, (_, sign) in enumerate(nb.orientations.io_orientation(affine)) if sign < 0
    ]


def coefficient_image(field: Image, size: float) -> nb.Nifti1Image:
    """Knots in the field's own axis order, each axis pointing positive, as sdcflows needs them.

    They are as close as the estimator's own, so nothing is lost, and the offset is kept.
    """
    shape = np.array(field.data.shape)
    spacing = np.maximum(size / KNOTS_ACROSS_OBJECT / voxel_sizes(field.affine), 1)
    # sdcflows' basis is wrong in the outermost interval, so there is one more knot at each end.
    counts = np.ceil((shape - 1) / spacing).astype(int) + 5
    spacing[positive_flips(field.affine)] *= -1
    first = (shape - 1) / 2 - spacing * (counts - 1) / 2
    knots = [
        start + step * np.arange(count)
        for start, step, count in zip(first, spacing, counts, strict=True)
    ]
    affine = field.affine @ nb.affines.from_matvec(np.diag(spacing), first)
    image = nb.Nifti1Image(fit_coefficients(field.data, knots), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return image


def never_parallel(motion: Array, knots_affine: Array, target: Array, centre: Array) -> Array:
    """``motion``, rotated slightly about ``centre`` if it leaves a target parallel to the knots.

    For parallel grids fMRIPrep takes a shortcut that mirrors the field of any scan that is not
    stored with all axes positive. The rotation added is 0.03 degrees for 3 mm voxels.
    """
    knot_axes = knots_affine[:3, :3].T
    target_axes = np.linalg.solve(motion, target)[:3, :3].T
    if np.linalg.norm(np.cross(knot_axes, target_axes), axis=1).max() > 2 * PARALLEL_MM2:
        return motion
    area = (voxel_sizes(knots_affine) * voxel_sizes(target)).max()
    diagonal = (knot_axes / voxel_sizes(knots_affine)[:, None]).sum(axis=0) / np.sqrt(3)
    return motion @ rigid_about(np.r_[diagonal * 5 * PARALLEL_MM2 / area, 0, 0, 0], centre)
