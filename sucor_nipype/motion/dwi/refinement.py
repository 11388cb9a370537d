"""Beyond one pose for each volume of a DWI: its slices' poses, and its field's change."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.parallel import each
from ...core.space.types import Array
from ...transforms.resampling import jacobian
from ...transforms.series import FieldSlopes, WithinVolumes, tilts
from ..field_slopes import fit_field_slopes, turns_enough
from ..slices import SliceRegistration
from .level import Level
from .table import DiffusionRun, GradientTable

# Of a long series, so many volumes are enough to show the field's change.
TILTED_VOLUMES = 48


class SliceMotion:
    """Registers each volume's slices to its prediction, in the runs whose slice order is known.

    What it finds goes into the level's ``within``.
    """

    def __init__(
        self, runs: Sequence[DiffusionRun], table: GradientTable, level: Level, size: float
    ) -> None:
        self.level, self.table, self.registrations = level, table, {}
        for number, (run, small) in enumerate(zip(runs, level.runs, strict=True)):
            if run.is_timed:
                brain = level.image(level.brain).on_grid(small.grid.affine, small.grid.shape)
                setting = small.grid, run.groups, small.field, brain, run.start, size
                density = jacobian(small.field.data, small.encoding).clip(0.3)
                self.registrations[number] = SliceRegistration(*setting), density
                parameters = np.zeros((len(table.runs), run.groups.max() + 1, 6), np.float32)
                level.within[number] = WithinVolumes(run.groups, parameters)

    def fit(self, motions: Array, eddy: Array, predictors: Array) -> dict[int, Array]:
        """The new mean pose of each torn volume, among those that ``predictors`` can predict."""
        level = self.level

        def one(index: int) -> Array | None:
            (data, run), number = level.volumes[index], int(self.table.runs[index])
            registration, density = self.registrations[number]
            predicted = level.predicted(predictors[index]).on_grid(run.grid.affine, run.grid.shape)
            template = registration.template(predicted.clip(0) / density)
            found = registration.fit(data, template, motions[index], eddy[index])
            level.within[number].parameters[index] = found[1] if found else 0
            return found[0] if found else None

        timed = np.isin(self.table.runs, [*self.registrations]) & predictors.any(axis=1)
        indices = np.flatnonzero(timed).tolist()
        poses = zip(indices, each(one, indices), strict=True)
        return {index: pose for index, pose in poses if pose is not None}


def field_slopes(
    level: Level, volumes: Array, predictors: Array, motions: Array, per_hz: Array, size: float
) -> FieldSlopes | None:
    """From some weighted ``volumes``, given all volumes' predictors, poses and displacements by 1
    Hz."""
    rates = per_hz @ per_hz[0] / (per_hz[0] @ per_hz[0])
    angles = rates[:, None] * tilts(motions)
    angles = (angles - predictors @ angles)[volumes]
    if not turns_enough(angles):
        return None
    chosen = np.sort(np.argsort(np.linalg.norm(angles, axis=1))[-TILTED_VOLUMES:])
    predicted = predictors[volumes[chosen]] @ level.stack
    mean, brain = level.image(predicted.mean(axis=0)), level.image(level.brain).data
    evidence = predicted - level.stack[volumes[chosen]], angles[chosen]
    maps = fit_field_slopes(mean, level.grid, brain, *evidence, per_hz[0], size)
    return FieldSlopes(maps.data, maps.affine, np.zeros(2))
