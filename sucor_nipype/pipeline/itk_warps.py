"""An estimate as the warps that ANTs and QSIPrep apply."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import SucorError
from ..fieldmaps.solution import Solution
from ..io import itk
from ..io.nifti import image_like, write_image
from ..transforms.resampling import jacobian


@dataclass(frozen=True)
class ItkWarps:
    warps: list[Path]
    scalings: list[Path]


def write_itk_warps(solution: Solution, folder: Path) -> ItkWarps:
    """For each scan, on its own grid: the warp that corrects it, and its Jacobian."""
    if solution.fit.phase:
        cause = "is not distorted itself, so it has no warp"
        raise SucorError(solution.scans[0].series.name, cause, "Ask for none, and apply its field")
    files = ItkWarps([], [])
    for number, scan in enumerate(solution.scans):
        affine = scan.series.affine
        field = solution.field.moved(solution.motion_of(number)).on_grid(
            affine, scan.series.shape, order=2
        )
        scaling = image_like(scan.series.image, np.maximum(jacobian(field, scan.encoding), 0))
        files.warps.append(
            write_image(
                folder / f"itk_warp_{number + 1:02}.nii.gz",
                itk.warp_image(field, scan.series.image, scan.encoding),
            )
        )
        files.scalings.append(write_image(folder / f"itk_scaling_{number + 1:02}.nii.gz", scaling))
    return files
