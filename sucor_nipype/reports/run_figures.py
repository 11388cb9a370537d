"""The figures of one corrected run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import brain_mask
from ..io.gradients import bvec_axes
from ..io.kinds import Kind
from ..pipeline.resample import CorrectedScan
from ..pipeline.signal_measures import difference_weights, like_reference, sound_volumes
from ..transforms.series import OutputSpace
from .figures import DIVERGING, HEAT, ColourBar, Figures, thumbnail
from .plots import carpet_plot, motion_plot, outlier_plot
from .review import BEFORE_AND_AFTER

# A tensor is fitted up to this b-value, or else to the lowest shell.
TENSOR_B = 1500


class RunMaps:
    """The map that shows a realigned run best. It is a weighted sum over the volumes, or is made
    from a few, and is gathered in the slices that are drawn while the volumes go by."""

    def __init__(self, corrected: CorrectedScan) -> None:
        self.corrected, self.kind, self.weights = corrected, "", np.empty((0, 0))
        fit, outliers = corrected.fit, corrected.fit.model.outliers
        if not fit.model.realigned or fit.scan.content.kind is not Kind.MAGNITUDE:
            return
        if outliers:
            if (weights := tensor_weights(outliers.bvals, corrected)) is not None:
                self.kind, self.weights = "fa", weights
        elif (weights := difference_weights(fit)) is not None:
            self.kind, self.weights = "perfusion", weights[None]
        else:
            means = fit.reference.screen.means if fit.reference.screen else None
            if (alike := like_reference(fit) & sound_volumes(fit, means)).sum() > 2:
                self.kind, self.weights = "tsnr", alike[None] / alike.sum()

    @cached_property
    def draw(self) -> Figures:
        corrected = self.corrected
        axis = corrected.scan.encoding.axis if corrected.is_native else 1
        return Figures(
            Image(corrected.region, corrected.space.affine), axis, corrected.fit.reference.size
        )

    def watch(self, volumes: Iterable[Array]) -> Iterator[Array]:
        if not self.kind:
            yield from volumes
            return
        self.voxels = self.draw.mosaic.voxels()
        self.sums = np.zeros((2, len(self.weights), len(self.voxels)))
        for weights, volume in zip(self.weights.T[..., None], volumes, strict=True):
            values = volume.ravel("F").take(self.voxels).astype(float)
            if self.kind == "fa":
                values = np.log(np.maximum(values, 1e-4 * values.max() + 1e-30))
            self.sums[0] += weights * values
            if self.kind == "tsnr":
                self.sums[1] += weights * np.square(values)
            yield volume

    def picture(self, values: Array) -> Array:
        space = self.corrected.space
        data = np.zeros(space.shape, np.float32, order="F")
        data.ravel("F")[self.voxels] = values
        return self.draw.mosaic.sample(Image(data, space.affine))

    def figure(self) -> str:
        (first, squares), draw = self.sums, self.draw
        if self.kind == "fa":
            channels = np.stack([self.picture(each) for each in colour_fa(first)], axis=-1)
            picture = 255 * (1.4 * channels * draw.brain[..., None]).clip(0, 1)
            return draw.svg([picture], ["Colour FA"])
        if self.kind == "tsnr":
            spread = np.sqrt(np.maximum(squares - first**2, 1e-12 * squares + 1e-30))
            picture, title = self.picture((first / spread)[0]), "Temporal SNR"
        else:
            picture, title = self.picture(first[0]), "Mean difference"
        limit = float(f"{np.percentile(np.abs(picture[draw.brain]), 98):.2g}") or 1
        if self.kind == "tsnr":
            return draw.svg([(bar := ColourBar(HEAT, 0, limit, "")).paint(picture)], [title], bar)
        bar = ColourBar(DIVERGING, -limit, limit, "", (True, True))
        return draw.svg([bar.paint(picture) * draw.brain[..., None]], [title], bar)


def tensor_weights(bvals: Array, corrected: CorrectedScan) -> Array | None:
    """(6, volumes): those that make a tensor in the world's axes of the signal's logarithm."""
    if corrected.bvecs is None or not bvals.any():
        return None
    g = bvec_axes(corrected.space.affine) @ corrected.bvecs
    g = g / (np.linalg.norm(g, axis=0) + 1e-20)
    rows, columns = np.triu_indices(3)
    design = -bvals / bvals.max() * g[rows] * g[columns] * (1 + (rows != columns))[:, None]
    used = bvals <= max(TENSOR_B, 1.2 * bvals[bvals > 0].min())
    design = np.vstack([design, np.ones(len(bvals))]) * used
    return np.linalg.pinv(design.T)[:6] if np.linalg.matrix_rank(design, 1e-3) == 7 else None


def colour_fa(elements: Array) -> Array:
    """(3, voxels): the fractional anisotropy, times the main direction's three parts."""
    tensors = np.zeros((elements.shape[1], 3, 3))
    tensors[:, *np.triu_indices(3)] = elements.T
    values, vectors = np.linalg.eigh(tensors, "U")
    fa = np.sqrt(4.5 * values.var(axis=1) / (np.square(values).sum(axis=1) + 1e-30))
    return np.asarray(fa.clip(0, 1) * np.abs(vectors[..., -1]).T)


def draw_scan(corrected: CorrectedScan, maps: RunMaps) -> dict[str, str]:
    """A scan's figures as SVG. ``maps`` has watched its volumes."""
    fit, record = corrected.fit, corrected.record
    pose, size = fit.model.head_to_ref, fit.reference.size
    # Both are shown where the head lay, so that only the distortion differs.
    before, after = fit.reference.image, corrected.reference
    if not (corrected.is_native and np.allclose(pose, corrected.space.head_to_space)):
        after = CorrectedScan(fit, OutputSpace.of(fit.scan.grid, pose)).reference
    brain = brain_mask(after, size)
    brain = brain if brain.any() else np.ones_like(brain)
    draw, edges = Figures(Image(brain, after.affine), fit.scan.encoding.axis, size), ""
    to_ref = pose @ np.linalg.inv(corrected.space.head_to_space)
    if fit.anatomy:
        edges = draw.edges(fit.anatomy.anatomy.image.moved(to_ref @ corrected.t1w_to_space))
    mask = Image(corrected.mask.astype(np.float32), corrected.space.affine).moved(to_ref)
    border = draw.path(draw.mosaic.sample(mask, order=1), 0.5)
    figures = {
        "sdc": draw.flicker([before, after], BEFORE_AND_AFTER, edges, border=border),
        "thumbnail": thumbnail(after, size),
    }
    if fit.model.realigned:
        figures["motion"] = motion_plot(corrected.motion_parameters, corrected.confounds, record)
    if corrected.signal and not record.diffusion:
        figures["carpet"] = carpet_plot(corrected.signal.samples, corrected.confounds, record)
    if record.diffusion and "outliers" in record.steps:
        figures["outliers"] = outlier_plot(record.diffusion)
    return figures | ({maps.kind: maps.figure()} if maps.kind else {})
