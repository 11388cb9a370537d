"""One head position for a run whose volumes have several contrasts, as an ASL series does."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...core.registration.contrast import register_contrasts
from ...core.space.image import Image
from ...core.space.rigid import centre_of, rigid_about, rigid_parameters
from ...core.space.types import Array
from ...core.tissue.statistics import diameter

# The head's step between volumes is Student's t. Its least scale, and that of the drift in
# a step, are shares of the radius.
FREEDOM, MIN_STEP, MAX_DRIFT = 1.0, 0.0003, 0.001


def offsets_between(
    references: Sequence[Image], contrasts: Sequence[int], motions: Sequence[Array]
) -> list[Array]:
    """Where the head is in each contrast's reference, against the first one's.

    Two kinds of evidence are weighed together: the references' images, and that the head, beyond a
    steady drift, seldom moves just when the contrast changes. The second decides between controls
    and labels.

    Parameters
    ----------
    references
        One for each contrast.
    contrasts, motions
        For each volume in the order of time: its reference, and the (4, 4) motion from that.

    Returns
    -------
    list of (4, 4) arrays
    """
    if not references[1:]:
        return [np.eye(4)]
    centre, radius = (
        centre_of(references[0].data, references[0].affine),
        diameter(references[0]) / 2,
    )
    in_mm = np.repeat([radius, 1], 3)

    def parameters(motion: Array) -> Array:
        shift = motion[:3, :3] @ centre + motion[:3, 3] - centre
        return np.asarray(np.r_[rigid_parameters(motion)[:3], shift] * in_mm)

    unit, order = np.eye(len(references)), list(dict.fromkeys(contrasts))
    # Neighbours in time are the most alike.
    found = [register_contrasts(references[a], references[b]) for a, b in pairwise(order)]
    steps = np.diff([*map(parameters, motions)], axis=0)
    # The first reference has no offset, so its column stands for the drift, which has a prior of 0.
    by_image, by_step = (np.diff(unit[list(numbers)], axis=0) for numbers in (order, contrasts))
    by_image[:, 0], by_step[:, 0] = 0, -1
    design, fixed = np.vstack([unit[:1], by_image, by_step]), 1 + len(found)
    target = np.vstack([np.zeros(6), [parameters(motion) for motion, _ in found], -steps])
    errors = np.r_[MAX_DRIFT * radius, [e for _, e in found], np.full(len(steps), radius / 100)]
    for _ in range(12):
        offsets = np.linalg.lstsq(design / errors[:, None], target / errors[:, None], None)[0]
        squares = np.square(design @ offsets - target)[fixed:].mean(axis=1)
        usual = np.median(squares) + (MIN_STEP * radius) ** 2
        errors[fixed:] = np.sqrt((FREEDOM * usual + 6 * squares) / (FREEDOM + 6))
    return [np.eye(4), *(rigid_about(offset / in_mm, centre) for offset in offsets[1:])]
