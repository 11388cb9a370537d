"""topup's files: acqparams, spline coefficients, movement parameters, matrices and warps.

FSL mirrors the first axis of every image whose affine has a positive determinant. Its vectors,
matrices and coefficients all refer to that mirrored array.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import nibabel as nb
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..core.space.image import Image
from ..core.space.knots import evaluate_coefficients, fit_coefficients
from ..core.space.rigid import centred, rigid_matrix, voxel_sizes
from ..core.space.types import Array, Encoding
from ..errors import SucorError
from ..io.encoding import checked_readout
from ..io.nifti import EXTENSION, ImageFile, open_image, stem
from ..io.text import read_table

CUBIC_COEFFICIENTS, TOPUP_FIELD = 2016, 2018
COEFFICIENT_INTENTS = (2007, 2008, 2009, 2016, 2017)
EXTENSIONS = {
    f"{version}{kind}{packed}": f"{extension}.gz" if packed else extension
    for version in ("NIFTI", "NIFTI2")
    for kind, extension in (("", ".nii"), ("_PAIR", ".img"))
    for packed in ("", "_GZ")
}
ROW_REMEDY = "a direction such as 0 1 0 or 0 -1 0, and then that volume's readout time in seconds"


def is_mirrored(affine: Array) -> bool:
    return bool(np.linalg.det(affine[:3, :3]) > 0)


def stored_as(name: str | Path, ending: str = "") -> list[Path]:
    """The images that exist under a name, whatever extension it is given with."""
    base = EXTENSION.sub("", str(name)) + ending
    paths = (Path(base + extension) for extension in dict.fromkeys(EXTENSIONS.values()))
    return [path for path in paths if os.path.lexists(path)]


def input_name(name: str, ending: str = "") -> Path:
    """As in FSL, an extension only chooses among images that share the name."""
    found = stored_as(name, ending)
    meant = [path for path in found if name.replace(".hdr", ".img").endswith(path.name)]
    if len(found) > 1 and not meant:
        cause = f"exists as both {found[0].name} and {found[1].name}"
        raise SucorError(name + ending, cause, "Remove the one that is out of date")
    return [*meant, *found, Path(name + ending)][0]


def namesakes(outputs: Iterable[Path]) -> list[str]:
    """Warnings of older files that the next program might read in an output's place."""
    return [
        f"{other} is not the new {path.name}, and shares its name. Remove it, or set FSLOUTPUTTYPE."
        for path in outputs
        for other in stored_as(path)
        if other != path
    ]


def output_type() -> str:
    return os.environ.get("FSLOUTPUTTYPE") or "NIFTI_GZ"


def output_name(name: str | Path, output_type: str, ending: str = "") -> Path:
    """As in FSL, the output type decides the extension, whatever the name has."""
    if output_type not in EXTENSIONS:
        raise SucorError(
            "FSLOUTPUTTYPE", f"{output_type!r} is not supported", "Set it to NIFTI_GZ or NIFTI"
        )
    return Path(name).with_name(stem(Path(name)) + ending + EXTENSIONS[output_type])


def read_acqparams(path: Path, series: ImageFile) -> list[Encoding]:
    """One encoding for each volume of ``series``, in terms of the file's own voxel axes."""
    table = read_table(path)
    if (
        table.shape == (4, series.count)
        and not all_unit_vectors(table)
        and all_unit_vectors(table.T)
    ):
        table = table.T
    if table.shape != (series.count, 4):
        cause = (
            f"has {table.shape[0]} rows of {table.shape[1]}, and {series.name} has "
            f"{series.count} volumes"
        )
        raise SucorError(path, cause, f"Give a row for each volume: {ROW_REMEDY}")
    return [row_encoding(table, number, path, series) for number in range(1, len(table) + 1)]


def row_encoding(table: Array, number: int, path: Path, series: ImageFile) -> Encoding:
    """The encoding in one row of acqparams, counted from 1."""
    if not 1 <= number <= len(table):
        cause = f"has {len(table)} rows, and row {number} is asked for"
        raise SucorError(path, cause, "Give --inindex as each scan's row, counted from 1")
    row = table[number - 1]
    if len(row) == 4 and row[3] == 0:
        return Encoding(1, 1, 0.0)  # undistorted, whatever its direction
    if not all_unit_vectors(row[None]):
        cause = f"row {number} is not a unit vector along one axis and a time"
        raise SucorError(path, cause, f"Write {ROW_REMEDY}")
    axis = int(np.abs(row[:3]).argmax())
    sign = int(np.sign(row[axis])) * (-1 if axis == 0 and is_mirrored(series.affine) else 1)
    return Encoding(axis, sign, checked_readout(float(row[3]), f"{path}, row {number}"))


def all_unit_vectors(table: Array) -> bool:
    return table.shape[1] == 4 and np.allclose(np.sort(np.abs(table[:, :3])), [0, 0, 1], atol=0.01)


def knot_positions(size: int, spacing: int) -> Array:
    if spacing == 1:
        return np.arange(size)
    return (np.arange(-(-(size + 1) // spacing) + 2) - 1) * spacing


def fieldcoef_image(field: Image, size: float, pixdim: Array) -> nb.Nifti1Image:
    """Coefficients with knots a whole number of voxels apart: about 3 mm in an adult."""
    zooms, shape = voxel_sizes(field.affine), field.data.shape
    spacing = np.maximum(np.floor(size / 60 / zooms), 1).astype(int)
    data = field.data[::-1] if is_mirrored(field.affine) else field.data
    knots = [knot_positions(count, step) for count, step in zip(shape, spacing, strict=True)]
    image = nb.Nifti1Image(fit_coefficients(data, knots), None)
    image.header.set_sform(np.eye(4), 0)
    image.header.set_qform(nb.affines.from_matvec(np.diag(spacing), shape), 1)
    header = image.header
    header["intent_code"] = CUBIC_COEFFICIENTS
    header["intent_p1"], header["intent_p2"], header["intent_p3"] = pixdim
    header.set_xyzt_units("mm", "sec")
    return image


def stated_zooms(coefficients: ImageFile) -> Array:
    """The voxel sizes of the image that topup was given."""
    return np.array([coefficients.image.header[f"intent_p{axis}"] for axis in "123"], float)


def read_fieldcoef(path: Path, scan: ImageFile) -> Image:
    """The field in Hz that topup's coefficients describe, on the grid of ``scan``."""
    coefficients = open_image(path)
    header = coefficients.image.header
    if header["intent_code"] != CUBIC_COEFFICIENTS:
        remedy = "Run sucor-topup on the same volumes, or topup with --splineorder=3"
        raise SucorError(path, "does not hold cubic topup coefficients", remedy)
    shape = tuple(round(float(header[f"qoffset_{axis}"])) for axis in "xyz")
    zooms = stated_zooms(coefficients)
    # Files of formats 1 and 2 have the affine's sizes, where topup has the pixdim.
    sizes = scan.pixdim, voxel_sizes(scan.affine)
    if shape != scan.shape or not any(np.allclose(zooms, own, rtol=1e-3) for own in sizes):
        cause = (
            f"is for a grid of {shape} voxels of {np.round(zooms, 3)} mm, which "
            f"{scan.name} does not have"
        )
        remedy = (
            "Use sucor-apply with topup's --fout image as --fieldmap, and its --iout image as "
            "--reference, by which the head's motion is found anew"
        )
        raise SucorError(path, cause, remedy)
    knots = [
        knot_positions(n, max(1, round(float(k))))
        for n, k in zip(shape, header["pixdim"][1:4], strict=True)
    ]
    if tuple(map(len, knots)) != coefficients.shape:
        raise SucorError(path, "has a shape that does not fit its knot spacing", "Run topup again")
    field = evaluate_coefficients(coefficients.single().data, knots, shape)
    return Image(field[::-1] if is_mirrored(scan.affine) else field, scan.affine)


class FslSpace:
    """FSL's coordinates for a grid: along the mirrored array's axes, in the mm of its pixdim."""

    def __init__(self, affine: Array, shape: tuple[int, ...], zooms: Array) -> None:
        self.from_voxels = np.diag([*zooms, 1.0])
        self.to_centre = centred(shape, zooms) @ np.linalg.inv(self.from_voxels)
        if is_mirrored(affine):
            self.from_voxels[0] = -zooms[0], 0, 0, zooms[0] * (shape[0] - 1)
        self.from_world = self.from_voxels @ np.linalg.inv(affine)

    def matrix(self, motion: Array) -> Array:
        """The FLIRT matrix that takes a volume whose head moved by ``motion`` to the first one."""
        return self.from_world @ np.linalg.inv(self.from_world @ motion)

    def movpar(self, motion: Array, centre: Array | None = None) -> Array:
        """Three translations in mm, then three rotations in radians; or a stack of those.

        These are about the grid's centre, as in topup, or about a world point, as in MCFLIRT.
        """
        to_centre = self.to_centre
        if centre is not None:
            to_centre = from_matvec(np.eye(3), -apply_affine(self.from_world, centre))
        matrix = to_centre @ self.matrix(motion) @ np.linalg.inv(to_centre)
        angles = (
            np.arctan2(matrix[..., 1, 2], matrix[..., 2, 2]),
            -np.arcsin(np.clip(matrix[..., 0, 2], -1, 1)),
            np.arctan2(matrix[..., 0, 1], matrix[..., 0, 0]),
        )
        return np.concatenate([matrix[..., :3, 3], np.stack(angles, -1)], -1).round(9)

    def motion(self, movpar: Array) -> Array:
        """The inverse of `movpar`."""
        x, y, z = (rigid_matrix(-np.eye(6)[axis] * movpar[3 + axis]) for axis in range(3))
        matrix = x @ y @ z
        matrix[:3, 3] = movpar[:3]
        frame = self.to_centre @ self.from_world
        return np.linalg.inv(matrix @ frame) @ frame

    def displacements(self, field: Array, shift: Array) -> Array:
        """A relative warp in mm, for ``shift`` voxels per Hz. It holds no motion."""
        return field[..., None] * (self.from_voxels[:3, :3] @ shift).astype(np.float32)


def left_handed(image: nb.Nifti1Image) -> nb.Nifti1Image:
    """As topup stores warps and Jacobians, whatever the order of its input."""
    if not is_mirrored(image.affine):
        return image
    flipped = image.as_reoriented([[0, -1], [1, 1], [2, 1]])
    flipped.header["pixdim"][1:4] = image.header["pixdim"][1:4]
    return flipped


def are_coefficients(image: ImageFile) -> bool:
    named = stem(Path(image.name)).endswith("_fieldcoef")
    return named or image.image.header["intent_code"] in COEFFICIENT_INTENTS


def movpar_beside(coefficients: Path) -> Path:
    return coefficients.with_name(stem(coefficients).removesuffix("_fieldcoef") + "_movpar.txt")


def read_poses(path: Path | None, field: Image) -> list[Array]:
    """The head's pose in each volume that topup was given. A dense field has none."""
    if path is None or not are_coefficients(coefficients := open_image(path)):
        return []
    table = read_table(movpar := movpar_beside(path))
    if table.shape[1] != 6:
        raise SucorError(
            movpar, f"has rows of {table.shape[1]} numbers, not six", "Run topup again"
        )
    space = FslSpace(field.affine, field.data.shape, stated_zooms(coefficients))
    return [space.motion(row) for row in table]


def pose_of_row(path: Path, field: Image, row: int) -> Array:
    if not (poses := read_poses(path, field)):
        remedy = "Give the name that topup got as --out"
        raise SucorError(path, "has no _movpar.txt for --inindex", remedy)
    if not 1 <= row <= len(poses):
        cause = f"has {len(poses)} rows, and row {row} is needed"
        remedy = "Give --inindex as the scan's row in acqparams, counted from 1"
        raise SucorError(movpar_beside(path), cause, remedy)
    return poses[row - 1]
