"""Writing a diffusion fit as eddy's files, by its conventions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..core.space.columns import at_distorted_positions, slope
from ..core.space.image import Image
from ..core.space.polynomials import quadratic_form
from ..core.space.sampling import scattered
from ..core.space.types import Array
from ..io.atomic import refuse_to_overwrite, remove_stale, write_text
from ..io.gradients import write_table
from ..io.nifti import header_like, image_like, open_image, write_image, write_volumes
from ..motion.model import OutlierSlices
from ..pipeline.resample import CorrectedScan
from ..pipeline.write import corrected_header
from ..transforms.series import OutputSpace, tilts
from ..transforms.warps import with_length
from . import formats as fsl
from .eddy_inputs import EddyInputs

SLICE_MAPS = {
    "outlier_map": "1 for an outlier, and else 0",
    "outlier_n_stdev_map": "the mean difference from the prediction, in standard deviations",
    "outlier_n_sqr_stdev_map": "the mean squared difference, in standard deviations",
}
TABLES = ("parameters", "rotated_bvecs", "movement_rms", "restricted_movement_rms")
IMAGES = ("outlier_free_data", "cnr_maps", "residuals", "output_mask", "mbs_first_order_fields")
# The entries of a quadratic form that multiply x, y, z, x², y², z², xy, xz, yz and 1.
TERMS = [0, 1, 2, 0, 1, 2, 0, 0, 1, 3], [3, 3, 3, 0, 1, 2, 1, 2, 2, 3]
SHELL_WIDTH = 100


class EddyFiles:
    """Fits the series when it is made, once the outputs' names are known to be free."""

    def __init__(self, inputs: EddyInputs, base: str, output_type: str) -> None:
        self.inputs, self.series = inputs, inputs.series
        self.image = fsl.output_name(base, output_type)
        # eddy appends these endings to --out as it was typed, even after an extension.
        self.paths = {n: Path(f"{base}.eddy_{n}{fsl.EXTENSIONS[output_type]}") for n in IMAGES}
        for name in *TABLES, *SLICE_MAPS, "outlier_report", "movement_over_time":
            self.paths[name] = Path(f"{base}.eddy_{name}")
        refuse_to_overwrite(
            [*inputs.paths, Path(self.series.name)], [self.image, *self.paths.values()]
        )
        fits = inputs.fit()
        self.order = np.argsort(np.concatenate([fit.scan.indices for fit in fits]))
        poses = self.joined(fit.model.transform.head_to_volume for fit in fits)
        space = OutputSpace.of(fits[0].scan.grid, poses[inputs.reference])
        self.runs = [CorrectedScan(fit, space) for fit in fits]

    def joined(self, parts: Iterable[Array]) -> Array:
        """The runs' rows in the order of the series."""
        return np.concatenate([*parts])[self.order]

    def interleaved(self, streams: Iterable[Iterator[Any]]) -> Iterator[Any]:
        owners = self.joined(np.full(len(run.scan.indices), n) for n, run in enumerate(self.runs))
        started = list(streams)
        return (next(started[owner]) for owner in owners)

    def write(self, replace: bool, mask_output: bool, cnr_maps: bool, residuals: bool) -> list[str]:
        """Returns the warnings."""
        like, paths = self.series.image, self.paths
        volumes = self.interleaved(run.volumes(replace) for run in self.runs)
        # Clients take the voxels that are 0 in any volume to be outside the field of view.
        measured = np.asfortranarray(
            np.all([r.resampler.measured_share() == 1 for r in self.runs], 0)
        )
        masked = (volume * measured for volume in volumes) if mask_output else volumes
        write_volumes(self.image, corrected_header(like), masked)
        remove_stale(*(paths[name] for name in (*IMAGES, "movement_over_time")))
        if self.inputs.terms.within_volumes:
            write_table(paths["movement_over_time"], self.movement_over_time())
        if self.inputs.terms.field_slopes:
            header = header_like(like, (*self.series.shape, 2))
            write_volumes(paths["mbs_first_order_fields"], header, self.first_order_fields())
        if not mask_output:
            write_image(paths["output_mask"], image_like(like, measured.astype(np.uint8)))
        self.write_tables()
        header = header_like(like, like.shape)
        if replace:
            write_volumes(paths["outlier_free_data"], header, self.outlier_free())
        if residuals:
            write_volumes(paths["residuals"], header, (a - b for a, b in self.with_predictions()))
        if cnr_maps:
            maps = self.cnr_maps()
            write_volumes(
                paths["cnr_maps"], header_like(like, (*self.series.shape, len(maps))), maps
            )
        return [*dict.fromkeys(self.warnings(replace)), *fsl.namesakes([self.image])]

    def write_tables(self) -> None:
        space, affine, runs = self.inputs.space, self.series.affine, self.runs
        motions, eddy = (
            self.joined(map(motions_of, runs)),
            self.joined(run.fit.model.transform.scanner_fields for run in runs),
        )
        to_world = np.linalg.inv(space.to_centre @ space.from_world)
        terms = (to_world.T @ eddy @ to_world)[:, TERMS[0], TERMS[1]] * (1 + np.not_equal(*TERMS))
        rigid = space.movpar(np.linalg.inv(motions))
        voxels = scattered(self.inputs.mask, 3000)
        moved = (motions @ affine @ np.vstack([voxels, np.ones(voxels.shape[1])]))[:, :3]
        along = runs[0].scan.shift / np.linalg.norm(runs[0].scan.shift)
        across = moved - along[:, None] * (along @ moved.mean(axis=2).T)[:, None, None]
        bvecs = self.joined(np.array(run.bvecs).T for run in runs).T
        tables = (
            np.c_[rigid, terms],
            bvecs,
            *(movement_rms(p, self.inputs.reference) for p in (moved, across)),
        )
        for name, table in zip(TABLES, tables, strict=True):
            write_table(self.paths[name], table)

        maps = [
            self.joined(getattr(outliers_of(run), name) for run in runs)
            for name in ("mask", "deviations", "squared_deviations")
        ]
        for (name, words), values in zip(SLICE_MAPS.items(), maps, strict=True):
            lines = (" ".join(f"{value + 0.0:.6g}" for value in row) + "\n" for row in values)
            heading = f"A row for each volume, and a column for each slice: {words}\n"
            write_text(self.paths[name], heading + "".join(lines))
        report = (
            f"Slice {place} in scan {volume} is an outlier with mean {maps[1][volume, place]:g} "
            f"standard deviations off, and mean squared {maps[2][volume, place]:g} standard "
            "deviations off.\n"
            for volume, place in np.argwhere(maps[0])
        )
        write_text(self.paths["outlier_report"], "".join(report))

    def movement_over_time(self) -> Array:
        """A row of six parameters for each excitation of each volume."""
        poses = self.joined(
            np.array(
                [*map(run.fit.model.transform.head_to_excitations, range(len(run.scan.indices)))]
            )
            for run in self.runs
        )
        motions = np.linalg.inv(
            poses.reshape(-1, 4, 4) @ np.linalg.inv(self.runs[0].space.head_to_space)
        )
        return self.inputs.space.movpar(motions)

    def first_order_fields(self) -> Iterator[Array]:
        """In Hz for each degree of the first and the second rotation in the parameters."""
        space, slopes = self.runs[0].space, self.runs[0].fit.model.transform.slopes
        for parameters in np.eye(6)[3:5] * np.radians(1):
            pose = np.linalg.solve(self.inputs.space.motion(parameters), space.head_to_space)
            if slopes is None:
                yield np.zeros(space.shape, np.float32)
                continue
            change = np.tensordot(tilts(pose) - tilts(space.head_to_space), slopes.maps, 1)
            yield Image(change, slopes.affine).on_grid(space.voxels_to_head, space.shape, 2)

    def outlier_free(self) -> Iterator[Array]:
        """The raw series, with its outlier slices taken from the corrected one."""

        def mended(run: CorrectedScan) -> Iterator[Array]:
            indices, transform = run.scan.indices, run.fit.model.transform
            raws, written = (
                run.scan.series.volumes(indices),
                open_image(self.image).volumes(indices),
            )
            for index, (raw, corrected) in enumerate(zip(raws, written, strict=True)):
                if (slices := outliers_of(run).mask[index]).any():
                    slices = slices.reshape(with_length((1, 1, 1), transform.slice_axis or 0, -1))
                    raw = np.where(slices, redistorted(corrected, run, index), raw)
                yield raw

        return self.interleaved(map(mended, self.runs))

    def with_predictions(self) -> Iterator[tuple[Array, Array]]:
        """Each corrected volume, and what the others of its run predict."""
        written = open_image(self.image)

        def pairs(run: CorrectedScan) -> Iterator[Any]:
            stack = np.empty((len(run.scan.indices), prod(written.shape)), np.float32)
            for row, volume in zip(stack, written.volumes(run.scan.indices), strict=True):
                row[:] = volume.ravel("F")
            for start in range(0, len(stack), 8):
                weights = outliers_of(run).predictors[start : start + 8]
                for volume, row, known in zip(
                    stack[start:], weights @ stack, map(np.any, weights), strict=False
                ):
                    yield tuple(
                        v.reshape(written.shape, order="F")
                        for v in (volume, row if known else volume)
                    )

        return self.interleaved(map(pairs, self.runs))

    def cnr_maps(self) -> list[Array]:
        """The SNR at b=0; then, for each shell, the predictions' deviation over the residuals'."""
        bvals = self.joined(outliers_of(run).bvals for run in self.runs)
        distinct = np.unique(bvals[bvals > 0])
        starts = distinct[np.diff(distinct, prepend=-np.inf) > SHELL_WIDTH]
        shells = np.searchsorted(starts, bvals, "right")
        sums = np.zeros((len(starts) + 1, 3, *self.series.shape))
        for shell, (volume, predicted) in zip(shells, self.with_predictions(), strict=True):
            signal = (predicted if shell else volume).astype(float)
            sums[shell] += signal, np.square(signal), np.square(volume - predicted)
        maps = []
        for shell, totals in enumerate(sums):
            mean, square, noise = totals / max(count := np.count_nonzero(shells == shell), 1)
            spread = np.sqrt(np.maximum(square - np.square(mean), 0) * count / max(count - 1, 1))
            over, under = (
                (spread, np.sqrt(noise * count / max(count - 1, 1))) if shell else (mean, spread)
            )
            maps.append(
                self.inputs.mask * over / np.where(under > 1e-6 * np.abs(mean), under, np.inf)
            )
        return maps

    def warnings(self, replace: bool) -> Iterator[str]:
        yield from self.inputs.warnings
        for run in self.runs:
            yield from run.record.messages
        if (count := sum(int(outliers_of(run).mask.sum()) for run in self.runs)) and not replace:
            yield f"{count} slices are outliers, and were left so. --repol replaces them."


def movement_rms(points: Array, reference: int) -> Array:
    """For (volumes, 3, n) positions: the RMS distance from the reference, and from the one
    before."""
    gaps = points - points[reference], np.diff(points, axis=0, prepend=points[:1])
    return np.sqrt(np.square(gaps).sum(axis=2).mean(axis=2)).T


def outliers_of(run: CorrectedScan) -> OutlierSlices:
    assert run.fit.model.outliers
    return run.fit.model.outliers


def motions_of(run: CorrectedScan) -> Array:
    """From the head in the result to that in each volume."""
    return run.fit.model.transform.head_to_volume @ np.linalg.inv(run.space.head_to_space)


def redistorted(corrected: Array, run: CorrectedScan, index: int) -> Array:
    """A corrected volume as the scanner would have seen it."""
    affine, shape, encoding = run.space.affine, run.space.shape, run.scan.encoding
    moved, hertz = (
        Image(data, motions_of(run)[index] @ affine).on_grid(affine, shape)
        for data in (corrected, run.resampler.hertz)
    )
    eddy = affine.T @ run.fit.model.transform.scanner_fields[index] @ affine
    shifts = (hertz + quadratic_form(eddy, shape)) * encoding.voxels_per_hz
    piled = moved / np.maximum(1 + slope(shifts, encoding.axis), 0.1)
    columns = (data.swapaxes(encoding.axis, 2) for data in (piled, shifts))
    return at_distorted_positions(*columns).swapaxes(encoding.axis, 2)
