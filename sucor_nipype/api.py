"""The Python functions: nibabel images in and out."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import ArrayLike

from .core.parallel import threads
from .core.space.types import Array
from .errors import SucorError
from .fieldmaps.estimation import solve
from .io.content import CORRECTED_MARK
from .io.encoding import DIRECTION, READOUT
from .io.nifti import image_like
from .io.record import to_json
from .options import Options
from .pipeline.arguments import as_fieldmap, as_file, as_map, as_scans
from .pipeline.fit import fit, fit_scan
from .pipeline.resample import CorrectedScan
from .pipeline.runs import Run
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
    pe_dirs: Sequence[str] = (),
    readout_times: float | Sequence[float] = (),
    *,
    method: str = Options.method,
    noise: str = Options.noise,
    anatomy: nb.Nifti1Image | None = None,
    magnitude: nb.Nifti1Image | None = None,
    metadata: Mapping[str, Any] | None = None,
    nthreads: int = 1,
) -> Estimate:
    """Estimate the off-resonance field from scans of different phase encoding, or from phases.

    Parameters
    ----------
    images
        Two or more 3D or 4D magnitude images without diffusion weighting. Of a series, the first
        eight volumes are used. Or else one gradient-echo map, with no directions or readout times.
    pe_dirs
        Each image's BIDS ``PhaseEncodingDirection``, such as ``["j", "j-"]``.
    readout_times
        Each image's ``TotalReadoutTime`` in seconds, or one for all. An undistorted image has 0.
    method, noise
        ``"refined"`` or ``"ot"``; ``"field"`` or ``"background"``.
    anatomy
        A T1w or T2w of the same head. With it, one image is enough, for a weaker estimate.
    magnitude, metadata
        A gradient-echo map's magnitude, and BIDS keys: ``EchoTime1`` and ``EchoTime2`` of a phase
        difference, or the ``Units`` of a field. By default they are read from beside its file.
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
    is_map = len(images) == 1 and not pe_dirs and anatomy is None
    scans = (
        as_map(images[0], magnitude, metadata)
        if is_map
        else as_scans(images, pe_dirs, readout_times)
    )
    guide = None if anatomy is None else as_file(anatomy, "anatomy")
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
    register: bool = Options.register,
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
        The field on any grid, with the sign of `estimate`. It is in Hz, unless it was loaded from
        a file whose sidecar has other ``Units``, or from that of a gradient-echo map.
    pe_dir, readout_time
        The scan's BIDS ``PhaseEncodingDirection``, and its ``TotalReadoutTime`` in seconds.
    reference
        An undistorted image of the field's head, such as `Estimate.corrected`. With it the field
        is moved to where the head is in ``image``. By default it is the one that SuCor wrote
        beside the field's file; failing that, the headers are trusted.
    interpolation
        ``"cubic"`` or ``"linear"``.
    jacobian
        Whether to apply Jacobian modulation, so that signal is conserved.
    register
        False trusts the headers, even if there is a ``reference``.
    realign
        Whether to undo the head's motion within the series too. The result's ``extra["motion"]``
        then has a row for each volume: three translations in mm and three rotations in radians.
        Its ``"confounds"`` are fMRIPrep's columns, and its ``"mask"`` is that of the brain.
        In a DWI, eddy currents are corrected and outlier slices replaced as well. Its ``extra``
        also has the rotated ``"bvecs"``, and the (volumes, slices) ``"outliers"``.
    bvals, bvecs
        A DWI's gradient table as in FSL's files, of shapes (volumes,) and (3, volumes). By default
        they are read from beside the file that ``image`` was loaded from.
    metadata
        BIDS keys that help ``realign``, such as ``SliceTiming`` or ``PostLabelingDelay``. They
        overrule the sidecars of the file that ``image`` was loaded from.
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
    options = Options(
        interpolation=interpolation, jacobian=jacobian, register=register, realign=realign
    )
    with threads(nthreads):
        tables = {"bval": bvals, "bvec": bvecs}
        (scan,) = as_scans([image], [pe_dir], readout_time, metadata, tables)
        run = Run([scan], as_fieldmap(fieldmap, reference, scan))
        stated = {DIRECTION: pe_dir, READOUT: readout_time}
        corrected = CorrectedScan(fit_scan(run, options, stated))
        result = stacked(image, corrected.volumes(), [corrected])
        if corrected.confounds:
            result.extra["motion"] = corrected.motion_parameters
            result.extra["confounds"] = corrected.confounds
            result.extra["mask"] = image_like(image, corrected.mask.astype(np.uint8))
    if outliers := corrected.fit.model.outliers:
        result.extra |= {"bvecs": corrected.bvecs, "outliers": outliers.mask}
    return result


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
        scans = as_scans(images, pe_dirs, readout_times)
        hertz = as_fieldmap(fieldmap, reference, scans[0])
        fits = fit([Run([scan], hertz) for scan in scans], Options())
        return stacked(images[0], restored_volumes(*fits), [*map(CorrectedScan, fits)])


def stacked(
    like: nb.Nifti1Image, volumes: Iterable[Array], scans: Sequence[CorrectedScan]
) -> nb.Nifti1Image:
    data = np.empty(like.shape, np.float32, order="F")
    for index, volume in enumerate(volumes):
        data.reshape(*volume.shape, -1, order="F")[..., index] = volume
    for message in (message for scan in scans for message in scan.messages()):
        warnings.warn(message, stacklevel=3)
    image = image_like(like, data)
    image.header["intent_name"] = CORRECTED_MARK
    return image
