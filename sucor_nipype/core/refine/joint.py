"""The few numbers that act on a whole scan, and that are solved for with the field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..space.rigid import rigid_parameters
from ..space.types import Array
from . import tuning
from .gain import Gain
from .level import Faces, Level
from .motion import motion_derivatives, motion_precision, moved
from .system import PairLink

LONGEST_GAIN_STEP = 0.3


class JointTerms:
    """The dimming, then each link's contrast, then six parameters for each later scan's motion.

    One that is not fitted in a step has no column, and so does not change.
    """

    def __init__(
        self,
        level: Level,
        motions: Sequence[Array],
        gains: Sequence[Gain],
        moving: bool,
        dimming: bool,
    ) -> None:
        self.level, self.motions, self.gains = level, motions, gains
        self.moving, self.dimming = moving, moving and dimming
        self.first_motion = 1 + len(gains)

    def add_columns(self, links: Sequence[PairLink], faces: Faces) -> tuple[Array, Array]:
        """Give the links their columns. Return the terms' values and their prior's precision."""
        problem, rough = self.level.problem, self.level.stage.rough
        count = self.first_motion + 6 * (len(self.motions) - 1) * self.moving
        values, precision = np.zeros(count), np.zeros((count, count))
        for at, (link, gain) in enumerate(zip(links, self.gains, strict=True), 1):
            if self.dimming and (column := dimming_column(link, gain)) is not None:
                link.columns[0], values[0] = column, gain.dimming
                precision[0, 0] = 1 / tuning.SAMPLES / (gain.dimming**2 + tuning.LEAST_DIMMING**2)
            if problem.has_undistorted:
                link.columns[at] = -link.comparison.regressor * link.comparison.brightness()
                values[at], precision[at, at] = gain.contrast, tuning.CONTRAST_STIFFNESS
        for scan, at in enumerate(range(self.first_motion, count, 6), 1):
            part, motion = slice(at, at + 6), self.motions[scan]
            values[part] = rigid_parameters(motion)
            precision[part, part] = motion_precision(motion, problem.size, rough)
            if scan == problem.anchor:
                held = np.array([0, 0, 0, *problem.gauge]) * 2000 / problem.size
                precision[part, part] += np.outer(held, held)
            for link, pair in zip(links, problem.pairs, strict=True):
                if scan in pair:
                    side = pair.index(scan)
                    columns = motion_derivatives(self.level, link.comparison, side, faces)
                    link.columns.update(enumerate(columns, at))
        return values, precision * np.count_nonzero(links[0].comparison.tissue)

    def stepped(self, gains: Sequence[Gain], change: Array) -> tuple[list[Array], list[Gain]]:
        """The motions, and these gains, after a change of the terms."""
        dimming, *contrasts = change[: self.first_motion].clip(
            -LONGEST_GAIN_STEP, LONGEST_GAIN_STEP
        )
        motions = list(self.motions)
        for scan, parameters in enumerate(change[self.first_motion :].reshape(-1, 6), 1):
            motions[scan] = moved(motions[scan], parameters, self.level)
        return motions, [
            replace(
                gain,
                dimming=float(np.clip(gain.dimming + dimming, 0, tuning.MOST_DIMMING)),
                contrast=float(gain.contrast + contrast),
            )
            for gain, contrast in zip(gains, contrasts, strict=True)
        ]


def dimming_column(link: PairLink, gain: Gain) -> Array | None:
    """None where the data press against a bound, or the field would count on a step not taken."""
    column = -link.comparison.regressor * link.comparison.delay
    rising = np.vdot(column, link.unexplained(link.comparison.residual, with_prior=True)) < 0
    return column if (gain.dimming < tuning.MOST_DIMMING if rising else gain.dimming > 0) else None
