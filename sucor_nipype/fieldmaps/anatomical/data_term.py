"""The data's term for one scan: its detail against what the anatomical image predicts."""

from __future__ import annotations

import numpy as np

from ...core.registration.anatomical_prediction import AnatomicalPrediction
from ...core.registration.anatomical_reference import AnatomicalReference
from ...core.space.image import Image
from ...core.space.polynomials import quadratic_terms
from ...core.space.types import Array
from ..refinement.data_term import DataTerm
from ..refinement.forward import Corrected
from ..refinement.level import Level
from ..refinement.motion import with_rotations


class AnatomicalDataTerm(DataTerm):
    """``seen`` is the scan's brain on the level's voxels, and a ``transform`` takes the level's mm
    to the reference."""

    def __init__(
        self, level: Level, reference: AnatomicalReference, seen: Array, transform: Array
    ) -> None:
        self.level, scan = level, Image(level.scans[0].data, level.to_mm)
        self.prediction = AnatomicalPrediction(scan, seen, reference, transform)

    def compare(self, side: Corrected, transform: Array) -> None:
        """Set the residual and its slopes, for the scan as it is corrected so far.

        Brightness is taken without the Jacobian, which a gradient echo defies.
        """
        jacobian, axis = side.jacobian.clip(0.1, 4), side.scan.axis
        values = side.voxels / jacobian
        self.residual, shifts = self.prediction.compare(values, transform, side.coverage)
        half = shifts[axis] * np.float32(side.scan.voxels_per_hz * self.level.zooms[axis] / 2)
        half /= jacobian
        self.slopes = {axis: (half, -half)}
        self.motion_columns = with_rotations(self.level, shifts)

    def sideways(self) -> float | None:
        """The RMS of the smooth displacement across the PE axis that the residual asks for."""
        inside = self.prediction.inside
        if min(inside.shape) < 3:  # too few slices for a quadratic
            return None
        place = np.array(np.nonzero(inside), np.float32)
        place = (place - place.mean(axis=1, keepdims=True)) / (place.std(axis=1)[:, None] + 1e-6)
        terms = quadratic_terms(*place)
        squares = 0.0
        for axis in {0, 1, 2} - self.slopes.keys():
            design = (terms * self.motion_columns[3 + axis][inside]).astype(float)
            normal = design @ design.T
            normal += (1e-3 * np.trace(normal) / len(normal) + 1e-9) * np.eye(len(normal))
            found = np.linalg.solve(normal, design @ self.residual[inside])
            squares += float(np.mean(np.square(found @ terms)))
        return squares**0.5
