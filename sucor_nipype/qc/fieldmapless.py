"""QC of a fieldmap-less estimate. The image that it was fitted to cannot confirm it."""

from __future__ import annotations

import numpy as np

from ..core.space.image import Image
from ..core.space.separable import blur
from ..core.tissue.masking import brain_mask
from ..core.tissue.statistics import percent
from ..fieldmaps.solution import AnatomyMatch, Solution
from ..io.record import Measures
from ..options import Options
from ..transforms.resampling import unwarp_onto
from .assessment import Assessment, plain_record
from .error_model import fieldmapless_error
from .flags import anatomy_flags, anatomy_note, judged
from .metrics import field_measures, min_jacobian


def assess_fieldmapless(solution: Solution, match: AnatomyMatch, options: Options) -> Assessment:
    fit, field, (volume,) = solution.fit, solution.field, solution.averages
    corrected, measured = unwarp_onto(field, volume, np.eye(4), options.interpolation == "cubic")
    mask = brain_mask(Image(corrected, field.affine), fit.size)

    shift = np.abs(fit.field) * np.float32(np.linalg.norm(solution.scans[0].shift))
    misplaced = 100 * fieldmapless_error(blur(shift, fit.size / 30 / field.zooms)).misplaced * mask
    measures = Measures(
        **field_measures(solution, mask, min_jacobian(solution), match.support),
        misplaced_percent=float(misplaced[mask].mean()),
        unmeasured_percent=percent((measured * match.aligned)[mask] <= 0),
        anatomy_likeness=match.ncc,
        sideways_mm=match.sideways_mm,
        air_strength=match.air,
    )
    # One scan has no motion between scans to measure.
    record = plain_record(
        solution, options, measures.replace(motion_mm=None, rotation_degrees=None)
    )
    record = judged(record, anatomy_flags(record), [anatomy_note(record)])
    support, misplaced = ((image + 0.5).astype(np.uint8) for image in (match.support, misplaced))
    before, after = ([image, match.aligned] for image in (volume.data, corrected))
    return Assessment(corrected, mask, support, misplaced, before, after, volume.data, record)
