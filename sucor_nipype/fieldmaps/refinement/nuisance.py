"""The few numbers that act on a whole scan, and that are solved for with the field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.space.rigid import rigid_parameters
from ...core.space.types import Array
from . import tuning
from .gain import Gain
from .level import Faces, Level
from .motion import motion_derivatives, motion_precision, moved
from .normal_equations import PairLink

MAX_GAIN_STEP = 0.3


class NuisanceParameters:
    """The attenuation, then each link's contrast, then six parameters for each later scan's motion.

    One that is not fitted in a step has no column, and so does not change.

    Motion is solved for here, and not by `register`, since it trades against the field.
    """

    def __init__(
        self,
        level: Level,
        motions: Sequence[Array],
        gains: Sequence[Gain],
        moving: bool,
        attenuation: bool,
    ) -> None:
        self.level, self.motions, self.gains = level, motions, gains
        self.moving, self.attenuation = moving, moving and attenuation
        self.first_motion = 1 + len(gains)

    def add_columns(self, links: Sequence[PairLink], faces: Faces) -> tuple[Array, Array]:
        """Give the links their columns. Return the terms' values and their prior's precision."""
        problem, coarse = self.level.problem, self.level.stage.coarse
        count = self.first_motion + 6 * (len(self.motions) - 1) * self.moving
        values, precision = np.zeros(count), np.zeros((count, count))
        for at, (link, gain) in enumerate(zip(links, self.gains, strict=True), 1):
            if self.attenuation and (column := attenuation_column(link, gain)) is not None:
                link.columns[0], values[0] = column, gain.attenuation
                precision[0, 0] = (
                    1 / tuning.SAMPLES / (gain.attenuation**2 + tuning.MIN_ATTENUATION**2)
                )
            if problem.has_undistorted:
                link.columns[at] = -link.term.regressor * link.term.brightness()
                values[at], precision[at, at] = gain.contrast, tuning.CONTRAST_STIFFNESS
        for scan, at in enumerate(range(self.first_motion, count, 6), 1):
            part, motion = slice(at, at + 6), self.motions[scan]
            values[part] = rigid_parameters(motion)
            precision[part, part] = motion_precision(motion, problem.size, coarse)
            if scan == problem.anchor:
                held = np.array([0, 0, 0, *problem.gauge]) * 2000 / problem.size
                precision[part, part] += np.outer(held, held)
            for link, pair in zip(links, problem.pairs, strict=True):
                if scan in pair:
                    side = pair.index(scan)
                    columns = motion_derivatives(self.level, link.term, side, faces)
                    link.columns.update(enumerate(columns, at))
        return values, precision * np.count_nonzero(links[0].term.tissue)

    def stepped(self, gains: Sequence[Gain], change: Array) -> tuple[list[Array], list[Gain]]:
        """The motions, and these gains, after a change of the terms."""
        attenuation, *contrasts = change[: self.first_motion].clip(-MAX_GAIN_STEP, MAX_GAIN_STEP)
        motions = list(self.motions)
        for scan, parameters in enumerate(change[self.first_motion :].reshape(-1, 6), 1):
            motions[scan] = moved(motions[scan], parameters, self.level)
        return motions, [
            replace(
                gain,
                attenuation=float(
                    np.clip(gain.attenuation + attenuation, 0, tuning.MAX_ATTENUATION)
                ),
                contrast=float(gain.contrast + contrast),
            )
            for gain, contrast in zip(gains, contrasts, strict=True)
        ]


def attenuation_column(link: PairLink, gain: Gain) -> Array | None:
    """None where the data press against a bound, or the field would count on a step not taken."""
    column = -link.term.regressor * link.term.echo_shift
    rising = np.vdot(column, link.unexplained(link.term.residual, with_prior=True)) < 0
    return (
        column
        if (gain.attenuation < tuning.MAX_ATTENUATION if rising else gain.attenuation > 0)
        else None
    )
