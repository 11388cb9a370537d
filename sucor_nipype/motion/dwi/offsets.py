"""The offsets between a series' contrasts, such as its b=0 and its weighted volumes.

No prediction can show these, so the contrasts' mean images are registered to each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...core.registration.contrast import ContrastRegistration, Offset
from ...core.space.image import Image
from ...core.space.polynomials import POWERS, quadratic_terms
from ...core.space.types import Array
from . import tuning
from .equations import EDDY, PARAMETERS, RIGID
from .level import Level
from .table import GradientTable


class ContrastOffsets:
    """An offset has six rigid parameters, then nine linear and quadratic ones along PE.

    Parameters
    ----------
    table, scales, directions
        The volumes' gradients, intensities and (volumes, 3) PE directions.
    brain, centre, radius
        The share of brain in each voxel, and its place and size in mm.

    Attributes
    ----------
    differences : (offsets, volumes) array
        Each row weighs the volumes into a contrast's mean, less the one before.
    maps : (offsets, 15, volumes, 17) array
        What each parameter of each volume adds to each offset.
    """

    def __init__(
        self,
        table: GradientTable,
        scales: Array,
        directions: Array,
        brain: Image,
        centre: Array,
        radius: float,
    ) -> None:
        self.brain, self.centre, self.radius, self.axis = brain, centre, radius, directions[0]
        self.contrasts = np.unique(table.contrasts(), return_inverse=True)[1]
        # Volumes count by their signal, so a shell at the noise floor hardly does.
        self.means = (self.contrasts == np.unique(self.contrasts)[:, None]) * scales
        self.means /= self.means.sum(axis=1, keepdims=True)
        self.differences = np.diff(self.means, axis=0)
        effects = np.zeros((len(POWERS) + 5, len(scales), PARAMETERS))
        effects[:6, :, RIGID] = np.eye(6)[:, None]
        effects[3:6, :, EDDY.start] = directions.T
        effects[6:, :, EDDY] = np.eye(len(POWERS))[1:, None] * (directions @ self.axis)[:, None]
        self.maps = self.differences[:, None, :, None] * effects

    def pairs(self, level: Level) -> Iterator[tuple[ContrastRegistration, Image]]:
        brain = self.brain.on_grid(level.grid.affine, level.shape)
        for fixed, moving in pairwise(map(level.image, self.means @ level.stack)):
            yield ContrastRegistration(fixed, brain, level.sigma, self.centre, self.radius), moving

    def measure(self, level: Level) -> list[Offset]:
        return [
            registration.step(
                moving, warps=quadratic_terms(*registration.arms)[1:, None] * self.axis[:, None]
            )
            for registration, moving in self.pairs(level)
        ]

    def jumps(self, level: Level) -> Array:
        """Each volume's motion by the rigid offsets that are beyond doubt, however far they are.

        The fit's own steps can follow only an offset of about a voxel.
        """
        found = (registration.search(moving) for registration, moving in self.pairs(level))
        jumps = [
            offset * (offset @ precision @ offset > 6 * tuning.JUMP_Z**2)
            for offset, precision, _ in found
        ]
        return np.cumsum([np.zeros(6), *jumps], axis=0)[self.contrasts]
