"""The T1w's space: a run in it, and the T1w itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import nibabel as nb
import numpy as np
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform

from ..core.space.image import Image
from ..core.space.types import Array
from ..io.encoding import DIRECTION
from ..transforms.series import OutputSpace
from .anatomy import Anatomy
from .resample import CorrectedScan
from .scan_fit import ScanFit

# These speak of the voxel axes of the raw scan.
GRID_KEYS = (DIRECTION, "PhaseEncodingAxis", "SliceTiming", "SliceEncodingDirection")


def image_in_t1w(data: Array, affine: Array) -> nb.Nifti1Image:
    """With one place in both of its forms, so that no two programs read it differently."""
    image = nb.Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return image


def anatomical_images(anatomy: Anatomy) -> dict[str, nb.Nifti1Image]:
    """On its own voxels, in the order LPS. If it shows a brain, it loses its bias field and gets a
    ``mask``."""
    t1w, found = anatomy.image, anatomy.segmentation
    arrays = {"image": t1w.data}
    if found:
        arrays["image"] = t1w.data / Image(found.bias, found.brain.affine).grown(t1w.data.shape)
        arrays["mask"] = (found.brain.grown(t1w.data.shape) > 0.5).astype(np.uint8)
    turn = ornt_transform(io_orientation(t1w.affine), axcodes2ornt("LPS"))
    turned = {kind: nb.Nifti1Image(a, t1w.affine).as_reoriented(turn) for kind, a in arrays.items()}
    return {kind: image_in_t1w(np.asarray(i.dataobj), i.affine) for kind, i in turned.items()}


class ScanInT1w(CorrectedScan):
    """A scan that goes from its raw data to the T1w's space. It is 0 where it has no data.

    ``like`` is another such scan, whose grid it is to have.
    """

    def __init__(self, fit: ScanFit, like: CorrectedScan | None = None) -> None:
        assert fit.anatomy
        grid = (
            (like.space.affine, like.space.shape)
            if like
            else fit.anatomy.grid(fit.scan.grid.affine)
        )
        pose = np.linalg.solve(fit.anatomy.t1w_to_native, fit.model.head_to_native)
        super().__init__(fit, OutputSpace(*grid, pose))

    def on_grid_of(self, other: CorrectedScan) -> CorrectedScan:
        return ScanInT1w(self.fit, other)

    @cached_property
    def in_view(self) -> Array:
        return (self.measured_share > 0).astype(np.float32)

    def resampled(self, replace_outliers: bool = True) -> Iterator[Array]:
        return (volume * self.in_view for volume in super().resampled(replace_outliers))

    @cached_property
    def reference(self) -> Image:
        return Image(super().reference.data * self.in_view, self.space.affine)

    @cached_property
    def like(self) -> nb.Nifti1Image:
        raw = self.scan.series.image
        blank = np.broadcast_to(np.float32(0), (*self.space.shape, *raw.shape[3:]))
        image = image_in_t1w(blank, self.space.affine)
        image.header["pixdim"][4] = raw.header["pixdim"][4]
        image.header.set_xyzt_units("mm", raw.header.get_xyzt_units()[1])
        return image

    @property
    def metadata(self) -> Mapping[str, Any]:
        return {key: value for key, value in super().metadata.items() if key not in GRID_KEYS}
