"""The result of quality control: the corrected images of an estimate, and its record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.pairs import can_transport
from ..core.space.rigid import motion_parameters
from ..core.space.types import Array
from ..fieldmaps.solution import Solution
from ..io.encoding import DIRECTION
from ..io.record import Measures, Record, ScanRecord
from ..io.sidecars import shim_setting
from ..options import Options


@dataclass(frozen=True)
class Assessment:
    """Images on the field's grid. ``before`` and ``after`` are the pair that says most, or
    else the one scan and the anatomical image. For a gradient-echo map they are its magnitude,
    with the map as it was measured, and then with what the field leaves of it.

    ``uncorrected`` is the distorted scans' mean. ``misplaced`` is the chance, in percent, that a
    voxel of the brain is left over 2 mm off.
    """

    corrected: Array
    mask: Array
    support: Array
    misplaced: Array
    before: list[Array]
    after: list[Array]
    uncorrected: Array
    record: Record

    @property
    def images(self) -> list[Array]:
        return [self.corrected, self.mask.astype(np.uint8), self.support, self.misplaced]


def plain_record(solution: Solution, options: Options, measures: Measures) -> Record:
    """What the record of any estimate holds."""
    return Record(
        method=solution.method(options.method),
        noise=options.noise,
        smoothing=solution.fit.smoothing,
        converged=solution.fit.converged,
        nominal_scale=any(scan.nominal for scan in solution.scans),
        scans=[scan_record(solution, number) for number in range(len(solution.scans))],
        measures=measures,
        anatomy=solution.anatomy,
        transported=can_transport(scan.shift for scan in solution.scans),
        warnings=solution.warnings,
    )


def scan_record(solution: Solution, number: int) -> ScanRecord:
    scan, members = solution.scans[number], [m for m in solution.members if m.scan == number]
    rotation, translation = motion_parameters(
        members[0].motion, solution.field.affine, solution.fit.field.shape
    )
    left_out = [scan.raw_index(member.index) for member in members if not member.used]
    return ScanRecord(
        name=scan.name,
        phase_encoding_direction=scan.encoding.code,
        total_readout_time=scan.encoding.readout_time,
        readout_time_source=scan.readout_source,
        volumes=[scan.raw_index(member.index) for member in members if member.used],
        volumes_left_out=sorted([*left_out, *(scan.origin.weighted if scan.origin else ())]),
        rotation_degrees=rotation.tolist(),
        translation_mm=translation.tolist(),
        shim_setting=shim_setting(scan.metadata),
        doubt=solution.doubts[number],
        pose_volume=scan.raw_index(solution.checksums[number][0]),
        checksum=solution.checksums[number][1] or None,
        polarity_assumed=DIRECTION in scan.assumed,
    )
