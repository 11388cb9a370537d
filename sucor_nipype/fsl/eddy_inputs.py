"""Reading what eddy's command line names, and checking it before any work is done."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..errors import SucorError
from ..fieldmaps.fieldmap import Fieldmap, load_fieldmap
from ..io.gradients import read_bvals, read_bvecs
from ..io.kinds import KIND_KEY
from ..io.nifti import open_image
from ..io.scans import load_scan
from ..io.slices import multiband_groups, slice_times
from ..io.text import read_json, read_rows, read_table
from ..motion.model import MotionTerms
from ..options import Options
from ..pipeline.fit import fit
from ..pipeline.runs import Run
from ..pipeline.scan_fit import ScanFit
from . import formats as fsl

OPTIONS = Options(realign=True)


class EddyInputs:
    """The series as one run for each encoding, the first volume's first."""

    def __init__(self, args: Namespace) -> None:
        self.series = series = open_image(fsl.input_name(args.imain))
        self.space = fsl.FslSpace(series.affine, series.shape, series.pixdim)
        bvals = read_bvals(args.bvals, series.count)
        bvecs, rows = read_bvecs(args.bvecs, series.count), read_index(args.index, series.count)
        self.mask = self.read_mask(fsl.input_name(args.mask))
        self.terms, self.reference, self.warnings = (
            terms_of(args),
            args.ref_scan_no,
            list[str](),
        )
        if not 0 <= self.reference < series.count:
            cause = f"{self.reference} is not one of {series.count} volumes"
            raise SucorError("--ref_scan_no", cause, "Count them from 0")
        table = read_table(args.acqp)
        if rows.max() > len(table):
            cause = f"names row {rows.max()}, and {args.acqp} has {len(table)}"
            raise SucorError(args.index, cause, "Give each volume's row of --acqp, counted from 1")
        encodings = [fsl.row_encoding(table, row, args.acqp, series) for row in rows.tolist()]
        if not all(encoding.readout_time for encoding in encodings):
            raise SucorError(args.acqp, "has a readout time of 0", "Give the true one, in seconds")
        keys: dict[str, object] = {KIND_KEY: "magnitude", "SliceEncodingDirection": "k"}
        if (groups := self.read_groups(args)) is not None:
            keys["SliceTiming"] = groups.tolist()
        # --mb gives the groups, and not their order.
        timed = args.slspec or (
            args.json and len(slice_times(read_json(args.json))) == series.shape[2]
        )
        if self.terms.within_volumes and not timed:
            self.terms = replace(self.terms, within_volumes=False)
            self.warnings.append(
                "--mporder needs the slices' order, so volumes were taken as rigid. Give --slspec."
            )
        scan = load_scan(
            series.unpacked(None),
            OPTIONS,
            metadata=keys,
            encoding=(encodings[0], "acqparams"),
            tables={"bval": bvals, "bvec": bvecs},
        )
        self.scans = replace(scan, content=replace(scan.content, suffix="dwi")).split(encodings)
        self.field, self.poses = self.read_field(args, rows)
        named = (
            args.acqp,
            args.index,
            args.bvals,
            args.bvecs,
            args.slspec,
            args.json,
            args.field_mat,
        )
        self.paths = [fsl.input_name(args.mask), *filter(None, named)]

    def read_mask(self, path: Path) -> Array:
        mask = open_image(path)
        if mask.shape != self.series.shape or not (inside := mask.first() > 0).any():
            cause = f"is empty, or does not have the grid of {self.series.name}"
            raise SucorError(path, cause, "Give a brain mask of that series")
        return inside

    def read_groups(self, args: Namespace) -> Array | None:
        count = self.series.shape[2]
        if args.json:
            if len(slice_times(keys := read_json(args.json))) != count:
                self.warnings.append(
                    f"{args.json.name} has no SliceTiming for {count} slices, so multiband groups "
                    "are known only if it has a MultibandAccelerationFactor. Give --slspec."
                )
            return multiband_groups(count, keys)
        if args.slspec:
            return read_slspec(args.slspec, count)
        whole = count + abs(args.mb_offs)
        if args.mb < 1 or whole % args.mb or abs(args.mb_offs) > 1:
            cause = f"{args.mb} does not divide {count} slices, with --mb_offs={args.mb_offs}"
            raise SucorError("--mb", cause, "Give the multiband groups by --slspec")
        return (np.arange(count) + (args.mb_offs < 0)) % (whole // args.mb) if args.mb > 1 else None

    def read_field(self, args: Namespace, rows: Array) -> tuple[Image, list[Array]]:
        """The field, and its head's pose in each run. FSL ignores the affines."""
        series, still = self.series, [np.eye(4)] * len(self.scans)
        if args.topup and args.field:
            raise SucorError("--field", "cannot be used with --topup", "Give one of the two")
        if args.field_mat and not args.field:
            raise SucorError("--field_mat", "has no field to move", "Give --field too")
        if args.topup:
            found = load_fieldmap(args.topup, series, coefficients_first=True)
            known = fsl.read_poses(found.path, found.hertz)
            firsts = [rows[scan.indices[0]] for scan in self.scans]
            return found.hertz, [
                known[row - 1] if row <= len(known) else np.eye(4) for row in firsts
            ]
        if not args.field:
            return Image(np.zeros(series.shape, np.float32), series.affine), still
        stored = open_image(fsl.input_name(args.field))
        if not args.field_mat and stored.shape != series.shape:
            cause = f"does not have the grid of {series.name}"
            raise SucorError(stored.name, cause, "Give --field_mat, or resample the field")
        matrix = read_table(args.field_mat) if args.field_mat else np.eye(4)
        if matrix.shape != (4, 4) or abs(np.linalg.det(matrix) - 1) > 0.2:
            raise SucorError(args.field_mat, "is not a rigid 4 x 4 matrix", "Give FLIRT's -omat")
        its_space = fsl.FslSpace(stored.affine, stored.shape, stored.pixdim)
        affine = np.linalg.solve(self.space.from_world, matrix @ its_space.from_voxels)
        return Image(load_fieldmap(stored, series).hertz.data, affine), still

    def fit(self) -> list[ScanFit]:
        pairs = zip(self.scans, self.poses, strict=True)
        field = Fieldmap(self.field)
        fits = fit([Run([s], field, pose, terms=self.terms) for s, pose in pairs], OPTIONS)
        for each in fits:
            if not each.reference.image.data.any():
                cause, remedy = "has only blank b=0 volumes", "Check the conversion"
                raise SucorError(self.series.name, cause, remedy)
            if each.table_error:
                raise each.table_error
        return fits


def read_index(path: Path, volumes: int) -> Array:
    rows = read_table(path).ravel()
    if len(rows) != volumes or rows.min() < 1 or (rows % 1).any() or rows.max() > 1e6:
        cause = f"does not have {volumes} whole numbers from 1 up"
        raise SucorError(path, cause, "Give each volume's row of --acqp")
    return rows.astype(int)


def read_slspec(path: Path, count: int) -> Array:
    """Rows may differ in length, as when dwifslpreproc pads an odd number of slices."""
    groups = read_rows(path, ragged=True)
    slices = np.concatenate(groups)
    if sorted(slices) != list(range(count)):
        cause = f"does not name each of {count} slices once"
        remedy = "Give a row for each excitation, with its slices counted from 0"
        raise SucorError(path, cause, remedy)
    return np.repeat(range(len(groups)), [*map(len, groups)])[np.argsort(slices)]


def terms_of(args: Namespace) -> MotionTerms:
    count = 0 if args.niter == 0 else {"movement": 6, "linear": 10}.get(args.flm, 16)
    return MotionTerms(count, any(args.mporder), bool(args.estimate_move_by_susceptibility))
