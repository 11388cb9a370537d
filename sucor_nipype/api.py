"""The Python functions: nibabel images in and out."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import ArrayLike

from .core.parallel import threads
from .core.space.types import Array
from .errors import SucorError
from .fieldmaps.estimation import solve
from .fieldmaps.fieldmap import read_field
from .io.content import CORRECTED_MARK
from .io.encoding import DIRECTION, READOUT, Remedies, read_encoding
from .io.gradients import checked_bvals, checked_bvecs
from .io.nifti import checked_image, image_like
from .io.record import to_json
from .io.scans import Scan, described_by_arguments
from .options import Options
from .pipeline.fit import Correction, plan_correction
from .qc import assess


@dataclass(frozen=True)
class Estimate:
    """The result of `estimate`. Images have the grid and head position of the first scan.

    Attributes
    ----------
    fieldmap
        The field in Hz.
    corrected
        The mean of the corrected scans, which is also the ``reference`` that `apply` takes.
    mask, support
        A brain mask, and how well the data support the field, from 0 to 100.
    rotations, translations : (scans, 3) arrays
        Each scan's motion, in degrees about and mm along the first scan's voxel axes.
    smoothing
        What the data chose: λ in mm⁴ for ``ot``; for ``refined``, the relative mismatch of the
        corrected scans, whose square weighs the prior.
    converged
        Whether the field had stopped changing.
    sidecar
        All of ``sucor.json``, with the measures, warnings and flags.
    misplaced
        The chance, in percent, that each voxel of the brain is left over 2 mm off.
    """

    fieldmap: nb.Nifti1Image
    corrected: nb.Nifti1Image
    mask: nb.Nifti1Image
    support: nb.Nifti1Image
    rotations: Array
    translations: Array
    smoothing: float
    converged: bool
    sidecar: dict[str, Any]
    misplaced: nb.Nifti1Image | None = field(default=None, kw_only=True)


def estimate(
    images: Sequence[nb.Nifti1Image],
    pe_dirs: Sequence[str],
    readout_times: float | Sequence[float],
    *,
    method: str = Options.method,
    noise: str = Options.noise,
    anatomy: nb.Nifti1Image | None = None,
    nthreads: int = 1,
) -> Estimate:
    """Estimate the off-resonance field from scans that differ in their phase encoding.

    Parameters
    ----------
    images
        Two or more 3D or 4D magnitude images without diffusion weighting. Of a series, the first
        eight volumes are used.
    pe_dirs
        Each image's BIDS ``PhaseEncodingDirection``, such as ``["j", "j-"]``.
    readout_times
        Each image's ``TotalReadoutTime`` in seconds, or one for all. An undistorted image has 0.
    method, noise
        ``"refined"`` or ``"ot"``; ``"field"`` or ``"background"``.
    anatomy
        A T1w or T2w of the same head. With it, one image is enough, for a weaker estimate.
    nthreads
        How many threads to use. The result does not depend on it.

    Returns
    -------
    Estimate
        The field ``f`` is in Hz. Signal that belongs at voxel ``x`` is found at ``x + f τ`` in a
        scan of direction ``j`` and readout time ``τ``, and at ``x − f τ`` in one of ``j-``.

    Raises
    ------
    SucorError
        For input that cannot be used, with the cause and the remedy.

    Warns
    -----
    UserWarning
        For each reason why the QC status is ``check``.

    References
    ----------
    Chang H, Fitzpatrick JM (1992). A technique for accurate magnetic resonance imaging in the
    presence of field inhomogeneities. IEEE Trans Med Imaging 11, 319-329.
    """
    options = Options(method=method, noise=noise)
    scans = as_scans(images, pe_dirs, readout_times)
    guide = None if anatomy is None else checked_image(anatomy, name_of(anatomy, "anatomy"))
    with threads(nthreads):
        solution = solve(scans, options, guide)
        result = assess(solution, options)
    arrays = solution.fit.field, *result.images
    fieldmap, corrected, mask, support, misplaced = (image_like(images[0], data) for data in arrays)
    record = result.record
    for flag in record.flags:
        warnings.warn(f"check: {flag.reason}", stacklevel=2)
    return Estimate(
        fieldmap,
        corrected,
        mask,
        support,
        rotations=np.array([scan.rotation_degrees for scan in record.scans]),
        translations=np.array([scan.translation_mm for scan in record.scans]),
        smoothing=record.smoothing,
        converged=record.converged,
        sidecar=to_json(record),
        misplaced=misplaced,
    )


def apply(
    image: nb.Nifti1Image,
    fieldmap: nb.Nifti1Image,
    pe_dir: str,
    readout_time: float,
    *,
    reference: nb.Nifti1Image | None = None,
    interpolation: str = Options.interpolation,
    jacobian: bool = Options.jacobian,
    realign: bool = Options.realign,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    metadata: Mapping[str, Any] | None = None,
    nthreads: int = 1,
) -> nb.Nifti1Image:
    """Correct a 3D or 4D scan in its own grid, with its own direction and readout time.

    Parameters
    ----------
    image
        The distorted scan.
    fieldmap
        The field in Hz, on any grid, with the sign of `estimate`.
    pe_dir, readout_time
        The scan's BIDS ``PhaseEncodingDirection``, and its ``TotalReadoutTime`` in seconds.
    reference
        An undistorted image of the field's head, such as `Estimate.corrected`. With it the field
        is moved to where the head is in ``image``; without it the headers are trusted.
    interpolation
        ``"cubic"`` or ``"linear"``.
    jacobian
        Whether to apply Jacobian modulation, so that signal is conserved.
    realign
        Whether to undo the head's motion within the series too. The result's ``extra["motion"]``
        then has a row for each volume: three translations in mm and three rotations in radians.
        In a DWI, eddy currents are corrected and outlier slices replaced as well. Its ``extra``
        also has the rotated ``"bvecs"``, and the (volumes, slices) ``"outliers"``.
    bvals, bvecs
        A DWI's gradient table as in FSL's files, of shapes (volumes,) and (3, volumes). By default
        they are read from beside the file that ``image`` was loaded from.
    metadata
        BIDS keys that help ``realign``, such as ``SliceTiming`` or ``PostLabelingDelay``.
    nthreads
        How many threads to use.

    Returns
    -------
    Nifti1Image
        In float32, with the shape and affine of ``image``.

    References
    ----------
    Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar images from B0
    field variations. Magn Reson Med 34, 65-73.
    """
    options = Options(interpolation=interpolation, jacobian=jacobian, realign=realign)
    with threads(nthreads):
        (scan,) = as_scans([image], [pe_dir], readout_time)
        scan = with_arguments(scan, bvals, bvecs, metadata)
        (correction,) = placed([scan], fieldmap, reference, options)
        corrected = stacked(image, correction.volumes(), [correction])
    if correction.rows is not None:
        corrected.extra["motion"] = correction.rows
    if correction.diffusion:
        corrected.extra |= {"bvecs": correction.bvecs, "outliers": correction.diffusion.outliers}
    return corrected


def restore(
    images: Sequence[nb.Nifti1Image],
    fieldmap: nb.Nifti1Image,
    pe_dirs: Sequence[str],
    readout_times: float | Sequence[float],
    *,
    reference: nb.Nifti1Image | None = None,
    nthreads: int = 1,
) -> nb.Nifti1Image:
    """Combine an opposed pair into one image by least squares, volume by volume.

    This recovers signal that piled up in one polarity. The two images must share a grid, and
    their volumes a contrast.

    Parameters
    ----------
    images
        Two 3D or 4D scans of opposite polarity.
    fieldmap
        The field in Hz, on any grid.
    pe_dirs, readout_times
        As for `estimate`.
    reference, nthreads
        As for `apply`.

    Returns
    -------
    Nifti1Image
        In float32, with the shape and affine of the first image.

    References
    ----------
    Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in
    spin-echo echo-planar images. NeuroImage 20, 870-888.
    """
    from .pipeline.restoration import restored_volumes

    if len(images) != 2:
        raise SucorError("images", f"there are {len(images)}", "Give one opposed pair")
    with threads(nthreads):
        pair = placed(as_scans(images, pe_dirs, readout_times), fieldmap, reference, Options())
        return stacked(images[0], restored_volumes(*pair), pair)


def as_scans(
    images: Sequence[Any], pe_dirs: Sequence[str], readout_times: float | Sequence[float]
) -> list[Scan]:
    times = np.ravel(readout_times).tolist()
    times *= len(images) if len(times) == 1 else 1
    if not 0 < len(images) == len(pe_dirs) == len(times):
        cause = (
            f"there are {len(images)}, with {len(pe_dirs)} directions and "
            f"{len(times)} readout times"
        )
        raise SucorError("images", cause, "Give one of each for every image")
    scans = []
    for number, (image, direction, seconds) in enumerate(
        zip(images, pe_dirs, times, strict=True), 1
    ):
        series = checked_image(image, name_of(image, f"image {number}"))
        metadata = {DIRECTION: direction, READOUT: seconds}
        encoding = read_encoding(metadata, series.shape, series.name, Options(), Remedies())
        scans.append(described_by_arguments(series, *encoding))
    return scans


def with_arguments(
    scan: Scan,
    bvals: ArrayLike | None,
    bvecs: ArrayLike | None,
    metadata: Mapping[str, Any] | None,
) -> Scan:
    scan, count = replace(scan, metadata={**scan.metadata, **(metadata or {})}), scan.series.count
    try:
        if bvals is not None:
            scan = replace(
                scan, bvals=checked_bvals(np.array(bvals, float, ndmin=2), count, "bvals")
            )
        if bvecs is not None:
            scan = replace(
                scan, bvecs=checked_bvecs(np.array(bvecs, float, ndmin=2), count, "bvecs")
            )
    except SucorError as error:
        return replace(scan, bvecs=None, bad_table=error)
    return scan


def name_of(image: Any, default: str) -> str:
    return str(getattr(image, "get_filename", lambda: None)() or default)


def placed(
    scans: Sequence[Scan], fieldmap: Any, reference: Any, options: Options
) -> list[Correction]:
    hertz = read_field(checked_image(fieldmap, name_of(fieldmap, "fieldmap")))
    head = (
        None
        if reference is None
        else checked_image(reference, name_of(reference, "reference")).single()
    )
    return [plan_correction(scan, hertz, options, head) for scan in scans]


def stacked(
    like: nb.Nifti1Image, volumes: Any, corrections: Sequence[Correction]
) -> nb.Nifti1Image:
    for correction in corrections:
        for message in correction.messages():
            warnings.warn(message, stacklevel=3)
    data = np.empty(like.shape, np.float32, order="F")
    for index, volume in enumerate(volumes):
        data.reshape(*volume.shape, -1, order="F")[..., index] = volume
    image = image_like(like, data)
    image.header["intent_name"] = CORRECTED_MARK
    return image
