"""An estimate in other tools' formats."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from ..core.space.types import Array, Encoding, Volume
from ..core.unwarp.resampling import jacobian, unwarp_onto
from ..io import fsl, itk
from ..io.gradients import write_table
from ..io.nifti import Series, header_like, image_like, write_image, write_volumes
from ..io.scans import Scan
from ..options import Options
from .correction import finite
from .estimation import Member, Solution, solve

EVERY_VOLUME = 10**6


@dataclass(frozen=True)
class ItkWarps:
    warps: list[Path]
    scalings: list[Path]


def write_itk_warps(solution: Solution, folder: Path) -> ItkWarps:
    """For each scan, on its own grid: the warp that corrects it, and its Jacobian."""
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
                itk.warp_image(field, affine, scan.encoding),
            )
        )
        files.scalings.append(write_image(folder / f"itk_scaling_{number + 1:02}.nii.gz", scaling))
    return files


def scans_by_acqparams(series: Series, acqparams: Path) -> list[Scan]:
    """A file of several encodings as one scan for each, that of its first volume first."""
    selections: dict[Encoding, list[int]] = {}
    for index, encoding in enumerate(fsl.read_acqparams(acqparams, series)):
        selections.setdefault(encoding, []).append(index)
    return [
        Scan(series, encoding, "acqparams", selection=tuple(indices))
        for encoding, indices in selections.items()
    ]


class TopupFiles:
    """Writes what topup writes. Files and rows go one to a volume, in the order of the input."""

    def __init__(self, solution: Solution, output_type: str = "NIFTI_GZ") -> None:
        self.solution, self.output_type = solution, output_type
        self.first = solution.scans[0].series
        self.space = fsl.FslSpace(self.first.affine, self.first.shape)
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
            fsl.fieldcoef_image(self.solution.field, self.solution.fit.size),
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
                volume = Volume(finite(data), series.affine, scans[member.scan].encoding)
                yield unwarp_onto(self.solution.field, volume, member.motion)[0]

    def matrices(self, base: str | Path) -> list[Path]:
        return [
            write_table(
                Path(f"{base}_{number:02}.mat"), np.round(self.space.matrix(member.motion), 9)
            )
            for number, member in enumerate(self.members, 1)
        ]

    def warps(self, base: str | Path) -> list[Path]:
        paths = []
        for number, shift in enumerate(self.shifts(), 1):
            image = image_like(
                self.first.image, self.space.displacements(self.solution.fit.field, shift)
            )
            image.header["intent_code"] = fsl.DISPLACEMENT_FIELD
            paths.append(write_image(self.name(base, f"_{number:02}"), image))
        return paths

    def jacobians(self, base: str | Path) -> list[Path]:
        field = self.solution.fit.field
        slopes = [
            np.gradient(field, axis=axis) if size > 1 else 0 * field
            for axis, size in enumerate(field.shape)
        ]
        return [
            write_image(
                self.name(base, f"_{number:02}"),
                image_like(self.first.image, 1 + np.tensordot(shift.astype(np.float32), slopes, 1)),
            )
            for number, shift in enumerate(self.shifts(), 1)
        ]

    def shifts(self) -> Iterator[Array]:
        """Each volume's shift for 1 Hz in the first scan's voxels, once its motion is undone."""
        for member in self.members:
            scan = self.solution.scans[member.scan]
            in_world = scan.series.affine[:3, :3] @ scan.encoding.shift
            yield np.linalg.solve((member.motion @ self.first.affine)[:3, :3], in_world)


def solve_like_topup(series: Series, acqparams: Path, method: str, noise: str) -> Solution:
    """Estimate from every volume of one file, with an acqparams row for each."""
    options = Options(method=method, noise=noise, max_volumes=EVERY_VOLUME)
    return solve(scans_by_acqparams(series, acqparams), options)
