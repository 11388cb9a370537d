"""What is known of one scan, once its run has been fitted."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..errors import SucorError
from ..io.scans import Scan
from ..motion.coregistration import Coregistration
from ..motion.model import MotionModel
from ..motion.reference import ReferenceVolume
from ..motion.shim import with_shim
from ..transforms.resampling import unwarp
from ..transforms.series import OutputSpace
from .anatomy import PlacedAnatomy
from .runs import Run


@dataclass
class ScanFit:
    """One scan of a run, and what `fit` has found of it.

    ``calibration`` is the fit of its sbref or M0. ``table_error`` says why a DWI's gradient table
    could not be used, and ``table_doubt`` why one that was used may be wrong. ``fitted_with`` names
    the DWI whose head position it ends in. ``t1w_mi`` is its mutual information with the T1w,
    without the field and with it. ``anatomy`` is its run's T1w, if that could be aligned.
    """

    run: Run
    reference: ReferenceVolume
    coregistration: Coregistration
    model: MotionModel
    warnings: list[str] = dataclasses.field(default_factory=list)
    calibration: ScanFit | None = None
    table_error: SucorError | None = None
    table_doubt: str | None = None
    fitted_with: str | None = None
    t1w_mi: tuple[float, float] | None = None
    anatomy: PlacedAnatomy | None = None

    @property
    def scan(self) -> Scan:
        return self.reference.scan

    @property
    def has_field(self) -> bool:
        return bool(self.run.fieldmap and self.coregistration.sign)

    @cached_property
    def field(self) -> Image:
        """In Hz and in head coordinates, as it holds for this scan. With no field map it is 0."""
        if self.run.fieldmap:
            return with_shim(
                self.run.fieldmap.hertz, self.coregistration.sign, self.coregistration.shim
            )
        return Image(np.zeros(self.scan.series.shape, "f4", order="F"), self.scan.series.affine)

    @cached_property
    def field_in_ref(self) -> Array:
        """On the scan's grid, where the reference volume has the head."""
        grid = self.scan.grid
        return self.field.moved(self.coregistration.pose).on_grid(grid.affine, grid.shape, order=2)

    @cached_property
    def brain(self) -> Array:
        """A tight mask of the reference volume, as it was acquired."""
        return brain_mask(self.reference.image, self.reference.size)

    @property
    def modulated(self) -> list[bool]:
        """For each volume, whether it gets Jacobian modulation."""
        signal = self.scan.content.modulated(self.scan.series.count)
        return [self.reference.options.jacobian and is_signal for is_signal in signal]

    @property
    def native(self) -> OutputSpace:
        return OutputSpace.of(self.scan.grid, self.model.head_to_native)

    def unwarped_reference(self) -> Image:
        hertz = Image(self.field_in_ref, self.scan.series.affine)
        return unwarp(self.reference.image, hertz, np.eye(4))

    def head_to_boldref(self) -> Array:
        """The pose in fMRIPrep's reference volume."""
        if self.calibration:
            return self.calibration.model.head_to_ref
        index = self.reference.fmripreps_reference()
        return self.reference.motion_to(index, self.field_in_ref) @ self.model.head_to_ref
