"""Correcting scans as applytopup does: into one series, in topup's first head position."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..console import with_progress
from ..core.pairs import are_opposed
from ..core.space.image import Image
from ..core.space.types import Array
from ..errors import SucorError
from ..fieldmaps.fieldmap import load_fieldmap
from ..io.nifti import open_image, write_volumes
from ..io.scans import load_scan
from ..io.text import read_table
from ..options import Options
from ..pipeline.checks import modulation_warnings
from ..pipeline.resample import resample
from ..pipeline.write import corrected_header
from ..transforms.resampling import Resampler
from ..transforms.series import OutputSpace, SeriesTransform
from . import formats as fsl


class TopupCorrection:
    """``rows`` has each scan's row, from 1, in both ``acqparams`` and topup's movements."""

    def __init__(
        self, paths: Sequence[Path], rows: Sequence[int], acqparams: Path, topup: str
    ) -> None:
        table, self.scans = read_table(acqparams), []
        for path, row in zip(paths, rows, strict=True):
            series = open_image(path)
            encoding = fsl.row_encoding(table, row, acqparams, series)
            self.scans.append(load_scan(series, Options(), encoding=(encoding, "acqparams")))
        self.first = first = self.scans[0].series
        for series in (scan.series for scan in self.scans):
            mirrored = fsl.is_mirrored(series.affine) != fsl.is_mirrored(first.affine)
            if mirrored or (series.shape, series.count) != (first.shape, first.count):
                cause = f"its grid or its number of volumes is not that of {first.name}"
                raise SucorError(
                    series.name, cause, "Correct each scan by itself, with --method=jac"
                )

        fieldmap = load_fieldmap(topup, first, coefficients_first=True)
        self.path = fieldmap.path or Path(topup)
        self.field = Image(fieldmap.hertz.on_grid(first.affine, first.shape, 2), first.affine)
        self.warnings = [w for scan in self.scans for w in scan.content.warnings(scan.name)]
        known = fsl.read_poses(self.path, fieldmap.hertz)
        self.poses = [known[row - 1] if row <= len(known) else np.eye(4) for row in rows]
        if known and max(rows) > len(known):
            self.warnings.append(
                f"{fsl.movpar_beside(self.path)} has no row {max(rows)}, so the head is "
                "taken to lie as in topup's first volume."
            )
        elif not known and max(rows) > 1:
            self.warnings.append(
                f"{self.path} has no movements, so any motion between topup's volumes is "
                "not corrected. To keep it, give --topup the name that topup got as --out."
            )
        self.warnings += [w for scan in self.scans for w in modulation_warnings(scan, True)]

    def modulated(self, cubic: bool) -> Iterator[Array]:
        """The mean of the corrected scans, each where it has data."""
        space = OutputSpace(self.first.affine, self.first.shape, np.eye(4))
        streams, covered = [], []
        for scan, pose in zip(self.scans, self.poses, strict=True):
            grid = replace(scan.grid, affine=space.affine)  # FSL ignores the affines
            resampler = Resampler(grid, SeriesTransform.still(pose), self.field, space, cubic)
            streams.append(resample(scan, resampler, scan.content.modulated(scan.series.count)))
            covered.append(resampler.coverage() > 0)
        weights = [part / np.maximum(sum(covered), 1, dtype=np.float32) for part in covered]
        for volumes in zip(*streams, strict=True):
            yield np.asarray(sum(map(np.multiply, volumes, weights)))

    def restored(self) -> Iterator[Array]:
        """The mean over the PE axes of each one's least-squares restoration."""
        from ..pipeline.restoration import require_same_measurement, restored_series

        for scan in self.scans:
            if not any(are_opposed(scan.shift, other.shift) for other in self.scans):
                cause = "has no scan of opposite polarity, which --method=lsr needs"
                raise SucorError(scan.series.name, cause, "Add one, or use --method=jac")
        self.warnings += require_same_measurement(self.scans)
        axes = []
        for axis in {scan.encoding.axis for scan in self.scans}:
            chosen = [n for n, scan in enumerate(self.scans) if scan.encoding.axis == axis]
            scans, motions = [self.scans[n] for n in chosen], [self.poses[n] for n in chosen]
            axes.append(restored_series(scans, self.field.data, motions, [1.0] * len(scans)))
        return (np.mean(volumes, axis=0) for volumes in zip(*axes, strict=True))

    def write(self, path: Path, volumes: Iterable[Array], datatype: str | None) -> None:
        """Without a ``datatype`` the first scan's is kept, unless it is stored with a scale."""
        image, proxy = self.first.image, self.first.image.dataobj
        scaled = (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) != (1, 0)
        kind: Any = np.dtype(datatype or (np.float32 if scaled else image.get_data_dtype())).type
        clipped = 0

        def whole_numbers(volume: Array) -> Array:
            nonlocal clipped
            rounded, limits = np.rint(volume, dtype=float), np.iinfo(kind)
            clipped += int(np.count_nonzero((rounded < limits.min) | (rounded > limits.max)))
            return rounded.clip(limits.min, limits.max)

        if np.issubdtype(kind, np.integer):
            volumes = map(whole_numbers, volumes)
        volumes = with_progress(volumes, self.first.count, f"{path.name}: correcting")
        write_volumes(path, corrected_header(image, kind), volumes)
        if clipped:
            self.warnings.append(
                f"{path}: {clipped:,} values did not fit its type, and were clipped. "
                "Give --datatype=float to keep them."
            )
