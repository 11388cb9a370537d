"""An EPI volume's exact pose in an anatomical image, from a rough one, by the brain's detail."""

from __future__ import annotations

import numpy as np

from ..space.image import Image
from ..space.types import Array
from ..tissue.statistics import tissue_level
from . import tuning
from .anatomical_prediction import AnatomicalPrediction
from .anatomical_reference import AnatomicalReference
from .contrast import ContrastRegistration
from .rigid import register


def align_by_detail(
    anatomy: Image, epi: Image, mask: Array, start: Array, size: float
) -> Array | None:
    """Finish a registration that mutual information began.

    That measure leans on the brain's outline, which dropout moves. It is half a millimetre off on
    most scans, and up to 8 mm on those with little contrast.

    Parameters
    ----------
    anatomy
        Without its bias field.
    epi, mask
        The volume and its brain.
    start : (4, 4) array
        Takes world points of the volume to those of the anatomy.
    size
        The object's diameter in mm.

    Returns
    -------
    (4, 4) array or None
        The same map, made exact. None if the detail deep in the brain confirms no pose.
    """
    brain = Image(mask.astype(np.float32), epi.affine)
    if (found := by_deep_detail(anatomy, epi, brain, start, size)) is not None:
        return found
    nearer = by_prediction(anatomy, epi, brain, start, size)
    return by_deep_detail(anatomy, epi, brain, nearer, size)


def by_deep_detail(
    anatomy: Image, epi: Image, brain: Image, start: Array, size: float
) -> Array | None:
    """It reaches about 2 mm."""
    epi, brain = (each.shrunk(size / 64) for each in (epi, brain))
    small = anatomy.shrunk(float(epi.zooms.min()) / 1.5)
    fixed = Image(small.on_grid(start @ epi.affine, epi.data.shape), epi.affine)
    registration = ContrastRegistration.of_brain(fixed, brain.data, size / 2)
    motion, offset = registration.refined(epi, np.eye(4))
    is_confirmed = registration.error(offset) < tuning.CONFIRMED_ERROR * registration.sigma
    return start @ np.linalg.inv(motion) if is_confirmed else None


def by_prediction(anatomy: Image, epi: Image, brain: Image, start: Array, size: float) -> Array:
    """It reaches about 8 mm and 6 degrees."""
    reference = AnatomicalReference(anatomy.moved(np.linalg.inv(start)), brain, size)
    scaled = Image(epi.data / np.float32(tissue_level(epi.data) or 1), epi.affine)
    scan, seen = (each.shrunk(size / tuning.PREDICTION_VOXELS) for each in (scaled, brain))
    prediction = AnatomicalPrediction(scan, seen.data, reference, np.eye(4))
    return start @ register(prediction, np.eye(4), tuning.MI_TOLERANCE, tuning.PREDICTION_STEPS)
