"""The offsets between a series' contrasts, such as its b=0 and its weighted volumes.

No prediction can show these, so the contrasts' mean images are registered to each other.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...core.registration.contrast import ContrastRegistration, Offset
from ...core.space.image import Image
from ...core.space.types import Array
from . import tuning
from .level import Level
from .table import GradientTable


class ContrastOffsets:
    """Each row of ``differences`` weighs the volumes into a contrast's mean, less the one before.

    ``scales`` are the volumes' intensities; ``centre`` and ``radius`` are the ``brain``'s, in mm.
    """

    def __init__(
        self, table: GradientTable, scales: Array, brain: Image, centre: Array, radius: float
    ) -> None:
        self.brain, self.centre, self.radius = brain, centre, radius
        self.contrasts = np.unique(table.contrasts(), return_inverse=True)[1]
        # Volumes count by their signal, so a shell at the noise floor hardly does.
        self.means = (self.contrasts == np.unique(self.contrasts)[:, None]) * scales
        self.means /= self.means.sum(axis=1, keepdims=True)
        self.differences = np.diff(self.means, axis=0)

    def measure(
        self, level: Level, method: Callable[..., Offset] = ContrastRegistration.step
    ) -> list[Offset]:
        brain = self.brain.on_grid(level.grid.affine, level.shape)
        pairs = pairwise(map(level.image, self.means @ level.stack))
        return [
            method(
                ContrastRegistration(fixed, brain, level.sigma, self.centre, self.radius), moving
            )
            for fixed, moving in pairs
        ]

    def jumps(self, level: Level) -> Array:
        """Each volume's motion by the offsets that are beyond doubt, however far they are.

        The fit's own steps can follow only an offset of about a voxel.
        """
        jumps = [
            offset * (offset @ precision @ offset > 6 * tuning.JUMP_Z**2)
            for offset, precision, _ in self.measure(level, ContrastRegistration.search)
        ]
        return np.cumsum([np.zeros(6), *jumps], axis=0)[self.contrasts]
