"""The third step of the path: a fitted scan in an output space, with its mask and confounds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import nibabel as nb
import numpy as np

from ..console import with_progress
from ..core.parallel import streamed
from ..core.space.image import Image
from ..core.space.types import Array
from ..core.tissue.masking import analysis_mask, mask_by_anatomy
from ..core.tissue.missing_data import finite
from ..io.encoding import DIRECTION, READOUT
from ..io.gradients import rotated_bvecs
from ..io.kinds import Kind
from ..io.motion import WITHIN, as_parameters
from ..io.record import TargetRecord
from ..io.scans import Scan
from ..motion.bold.refinement import usual_volumes
from ..motion.bold.series import contrasts_of
from ..motion.dwi.complex_parts import resample_complex
from ..motion.dwi.replacement import with_outliers_replaced
from ..motion.model import OutlierSlices
from ..qc.signal import SignalStatistics
from ..transforms.resampling import Resampler
from ..transforms.series import OutputSpace, SeriesTransform
from .anatomy import tissue_masks
from .confounds import diffusion_confounds, time_series_confounds
from .records import diffusion_record, record_of
from .scan_fit import ScanFit
from .signal_measures import signal_measures

# A voxel of the mask lay in the field of view in at least this share of the volumes.
MIN_MEASURED = 0.95


def resample(
    scan: Scan,
    resampler: Resampler,
    modulated: Sequence[bool],
    outliers: OutlierSlices | None = None,
    known: Sequence[Array | None] = (),
) -> Iterator[Array]:
    """A scan's corrected volumes, a few at a time; or, to replace ``outliers``, all at once."""
    volumes = map(finite, scan.series.volumes(scan.indices))

    def read(places: Sequence[int]) -> Iterator[Array]:
        return map(
            finite, scan.series.volumes(np.take(scan.indices, np.array(places, int)).tolist())
        )

    if outliers and (outliers.mask.any() or resampler.transform.torn.any()):
        return with_outliers_replaced(read, resampler, outliers, any(modulated))
    if scan.other_part and not resampler.transform.is_static:
        others = map(finite, scan.other_part.volumes(scan.indices))
        return resample_complex(volumes, others, resampler, any(modulated))

    def correct(numbered: tuple[int, Array]) -> Array:
        index, volume = numbered
        return resampler(volume, index, modulated[index], known[index] if known else None)

    return streamed(correct, enumerate(volumes), prod(resampler.space.shape))


class CorrectedScan:
    """All that is written of one scan. Each part is made when it is first asked for.

    Parameters
    ----------
    fit
        From `pipeline.fit.fit`.
    space
        By default, the scan's own grid.
    """

    def __init__(self, fit: ScanFit, space: OutputSpace | None = None) -> None:
        self.fit, self.scan, self.space = fit, fit.scan, space or fit.native
        self.is_native = space is None
        self.cubic = fit.reference.options.interpolation == "cubic"
        self.resampler = Resampler(
            self.scan.grid, fit.model.transform, fit.field, self.space, self.cubic
        )
        self.signal: SignalStatistics | None = None

    def volumes(self, replace_outliers: bool = True) -> Iterator[Array]:
        """A realigned series' confounds and measures are gathered as its volumes go by."""
        volumes, model = self.resampled(replace_outliers), self.fit.model
        if model.realigned:
            tissues = {} if model.outliers else self.tissues
            self.signal = SignalStatistics({"brain": self.region} | tissues, len(self.scan.indices))
            volumes = self.signal.watch(volumes)
        return with_progress(volumes, len(self.scan.indices), f"{self.scan.name}: correcting")

    def resampled(self, replace_outliers: bool = True) -> Iterator[Array]:
        scan, model = self.scan, self.fit.model
        # The slices of a real or imaginary part have phases of their own, which no other predicts.
        has_phase = scan.content.kind is not Kind.MAGNITUDE and (
            scan.other_part or self.fit.run.motion
        )
        outliers = None if has_phase else model.outliers
        if outliers and not replace_outliers:
            outliers = replace(outliers, mask=np.zeros_like(outliers.mask))
        known = self.usual_volumes() if model.transform.torn.any() and not model.outliers else []
        return resample(scan, self.resampler, self.fit.modulated, outliers, known)

    def on_grid_of(self, other: CorrectedScan) -> CorrectedScan:
        """For a scan that is written in the same head position as the other."""
        return CorrectedScan(self.fit, replace(other.space, head_to_space=self.space.head_to_space))

    def usual_volumes(self) -> list[Array | None]:
        """What each volume of a time series is expected to look like."""
        fit, contrasts = self.fit, contrasts_of(self.fit.reference)
        usual = usual_volumes(
            self.scan, self.resampler, contrasts, fit.modulated, fit.model.head_to_ref
        )
        return [*map(usual.get, contrasts)]

    @cached_property
    def reference(self) -> Image:
        """The reference volume, corrected."""
        fit, hertz = self.fit, Image(self.resampler.hertz, self.space.voxels_to_head)
        transform = SeriesTransform.still(fit.model.head_to_ref)
        resampler = Resampler(self.scan.grid, transform, hertz, self.space, self.cubic)
        data = resampler(fit.reference.image.data, modulate=any(fit.modulated))
        return Image(data, self.space.affine)

    @cached_property
    def mask(self) -> Array:
        """A brain mask for analysis, less what left the field of view."""
        fit, image, size = self.fit, self.reference, self.fit.reference.size
        if fit.anatomy and fit.anatomy.segmentation:
            brain = fit.anatomy.segmentation.brain.moved(self.t1w_to_space)
            mask = mask_by_anatomy(image, brain, size, is_distorted=not fit.has_field)
        else:
            mask = analysis_mask(image, self.resampler.hertz, size)
        mask &= self.measured_share >= MIN_MEASURED
        if self.scan.is_diffusion:
            mask &= self.reference.data > 0  # no tensor can be fitted without a b=0 signal
        return mask

    @property
    def region(self) -> Array:
        """Where the signal is measured and shown: the mask or, if that is empty, everywhere."""
        return self.mask if self.mask.any() else ~self.mask

    @cached_property
    def measured_share(self) -> Array:
        return self.resampler.measured_share()

    @property
    def t1w_to_space(self) -> Array:
        assert self.fit.anatomy
        t1w_to_head = np.linalg.solve(self.fit.model.head_to_native, self.fit.anatomy.t1w_to_native)
        return np.asarray(self.space.head_to_space @ t1w_to_head)

    @cached_property
    def tissues(self) -> dict[str, Array]:
        """Eroded masks of white matter and of fluid, if a T1w shows them."""
        if not (self.fit.anatomy and self.fit.anatomy.segmentation):
            return {}
        to_t1w = np.linalg.solve(self.t1w_to_space, self.space.affine)
        return tissue_masks(self.fit.anatomy.segmentation, to_t1w, self.mask)

    @property
    def like(self) -> nb.Nifti1Image:
        """An image with the header that the outputs are to have."""
        return self.scan.series.image

    @property
    def metadata(self) -> Mapping[str, Any]:
        """The keys of the raw sidecar, as far as they hold on this grid."""
        encoding = self.scan.encoding
        return {**self.scan.metadata, DIRECTION: encoding.code, READOUT: encoding.readout_time}

    @property
    def bvecs(self) -> Array | None:
        """Rotated with the head, and in the axes of the output."""
        scan, space, transform = self.scan, self.space, self.fit.model.transform
        if scan.bvecs is None or (self.is_native and not self.fit.model.realigned):
            return scan.bvecs
        motions = transform.head_to_volume @ np.linalg.inv(space.head_to_space)
        return rotated_bvecs(scan.bvecs[:, scan.indices], motions, scan.series.affine, space.affine)

    @property
    def motion_parameters(self) -> Array:
        """The rows of the ``desc-motion`` table."""
        return as_parameters(self.fit.model.native_to_volume, self.scan.series)

    def messages(self) -> list[str]:
        """All that a user who sees no record should be warned of."""
        moved = (note.reason for note in self.record.notes if note.code == "run_moved")
        return [*self.record.messages, *moved]

    @cached_property
    def confounds(self) -> dict[str, Array]:
        """Empty unless it was realigned. Ask for them after the `volumes`."""
        if outliers := self.fit.model.outliers:
            columns = diffusion_confounds(self.fit, diffusion_record(self.fit, outliers))
        else:
            columns = time_series_confounds(self.fit, self.signal) if self.signal else {}
        if WITHIN in columns:
            gaps = (self.resampler.gaps.get(index, 0) for index in range(len(columns[WITHIN])))
            columns["filled_percent"] = 100 * np.fromiter(gaps, float)
        return columns

    @cached_property
    def record(self) -> TargetRecord:
        """Ask for it after the `volumes`, since it sums up the confounds."""
        measures = {}
        if self.signal:
            volume = abs(np.linalg.det(self.space.affine)) * self.mask.sum() / 1000
            measures = signal_measures(self.fit, self.signal) | {"mask_ml": float(volume)}
        return record_of(self.fit, self.confounds, measures)
