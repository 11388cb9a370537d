"""An estimate from topup's inputs, and as topup's outputs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from ..core.space.columns import slope
from ..core.space.image import EpiImage
from ..core.space.types import Array
from ..core.tissue.missing_data import finite
from ..fieldmaps.estimation import solve
from ..fieldmaps.solution import Member, Solution
from ..io.gradients import write_table
from ..io.nifti import ImageFile, header_like, image_like, write_image, write_volumes
from ..io.scans import Scan, load_scan
from ..options import Options
from ..transforms.resampling import unwarp_onto
from . import formats as fsl

EVERY_VOLUME = 10**6


def scans_by_acqparams(series: ImageFile, acqparams: Path) -> list[Scan]:
    """A file of several encodings as one scan for each, that of its first volume first."""
    encodings = fsl.read_acqparams(acqparams, series)
    scan = load_scan(series, Options(), encoding=(encodings[0], "acqparams"))
    # The table speaks for each volume, and may well call a corrected one undistorted. A gradient
    # table beside the file is that of the series that it was cut from.
    content = replace(scan.content, corrected="")
    scan = replace(scan, content=content, metadata={}, bvals=None, bvecs=None, bad_table=None)
    return scan.split(encodings)


class TopupFiles:
    """Writes what topup writes. Files and rows go one to a volume, in the order of the input."""

    def __init__(self, solution: Solution, output_type: str = "NIFTI_GZ") -> None:
        self.solution, self.output_type = solution, output_type
        self.first = solution.scans[0].series
        self.space = fsl.FslSpace(self.first.affine, self.first.shape, self.first.pixdim)
        self.members = solution.members
        if (
            all(scan.series is self.first for scan in solution.scans)
            and solution.scans[0].selection
        ):
            # Even a blank volume needs its row, or eddy would count the rest wrongly.
            known = {member.index: member for member in solution.members}
            self.members = [
                known.get(index, Member(number, index, np.eye(4), used=False))
                for number, scan in enumerate(solution.scans)
                for index in scan.selection or ()
            ]
            self.members.sort(key=lambda member: member.index)

    def name(self, base: str | Path, ending: str = "") -> Path:
        return fsl.output_name(base, self.output_type, ending)

    def coefficients(self, base: str | Path) -> Path:
        return write_image(
            self.name(base, "_fieldcoef"),
            fsl.fieldcoef_image(self.solution.field, self.solution.fit.size, self.first.pixdim),
        )

    def movpar(self, path: Path) -> Path:
        return write_table(
            path, np.array([self.space.movpar(member.motion) for member in self.members])
        )

    def field(self, base: str | Path) -> Path:
        image = image_like(self.first.image, self.solution.fit.field)
        image.header["intent_code"] = fsl.TOPUP_FIELD
        return write_image(self.name(base), image)

    def corrected(self, base: str | Path) -> Path:
        header = header_like(self.first.image, (*self.first.shape, len(self.members)))
        return write_volumes(self.name(base), header, self.corrected_volumes())

    def corrected_volumes(self) -> Iterator[Array]:
        scans = self.solution.scans
        for _, run in groupby(self.members, lambda member: id(scans[member.scan].series)):
            members = list(run)
            series = scans[members[0].scan].series
            for member, data in zip(
                members, series.volumes([m.index for m in members]), strict=True
            ):
                volume = EpiImage(finite(data), series.affine, scans[member.scan].encoding)
                yield unwarp_onto(self.solution.field, volume, member.motion)[0]

    def matrices(self, base: str | Path) -> list[Path]:
        return [
            write_table(
                Path(f"{base}_{number:02}.mat"), np.round(self.space.matrix(member.motion), 9)
            )
            for number, member in enumerate(self.members, 1)
        ]

    def warps(self, base: str | Path) -> list[Path]:
        field = self.solution.fit.field
        return self.numbered(base, (self.space.displacements(field, s) for s in self.shifts()))

    def jacobians(self, base: str | Path) -> list[Path]:
        slopes = [slope(self.solution.fit.field, axis) for axis in range(3)]
        shifts = (shift.astype(np.float32) for shift in self.shifts())
        return self.numbered(base, (1 + np.tensordot(shift, slopes, 1) for shift in shifts))

    def numbered(self, base: str | Path, arrays: Iterable[Array]) -> list[Path]:
        images = (fsl.left_handed(image_like(self.first.image, data)) for data in arrays)
        return [
            write_image(self.name(base, f"_{number:02}"), image)
            for number, image in enumerate(images, 1)
        ]

    def shifts(self) -> Iterator[Array]:
        """Each volume's shift for 1 Hz in the first scan's voxels, once its motion is undone."""
        for member in self.members:
            scan = self.solution.scans[member.scan]
            yield np.linalg.solve((member.motion @ self.first.affine)[:3, :3], scan.shift)


def solve_like_topup(series: ImageFile, acqparams: Path, method: str, noise: str) -> Solution:
    """Estimate from every volume of one file, with an acqparams row for each."""
    options = Options(method=method, noise=noise, max_volumes=EVERY_VOLUME)
    return solve(scans_by_acqparams(series, acqparams), options)
