"""Reading NIfTI images a volume at a time, and writing float images on their grids."""

from __future__ import annotations

import gzip
import logging
import os
import re
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any

import nibabel as nb
import numpy as np
from isal import igzip, isal_zlib

from ..core.space.image import Image
from ..core.space.types import Array
from ..errors import SucorError
from .atomic import atomic, unwritable_as_error
from .text import require_file

MAX_VOXELS = 2**28
MAX_VOXELS_A_SIDE = 2048
MAX_VOLUMES = 100_000
# No gzip stream expands more than this, so a smaller file cannot hold what its header claims.
GZIP_RATIO = 1040
EXTENSION = re.compile(r"\.(nii|img|hdr)(\.gz)?$")

UNREADABLE: tuple[Any, ...] = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    isal_zlib.error,
    nb.filebasedimages.ImageFileError,
    nb.spatialimages.HeaderDataError,
)


@dataclass(frozen=True)
class ImageFile:
    """A checked 3D or 4D image. It is read from ``path`` if there is one, else from memory."""

    image: nb.Nifti1Image
    name: str
    path: Path | None = None
    copy: IO[bytes] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.image.shape, 1)[:3]

    @property
    def count(self) -> int:
        return prod(self.image.shape[3:])

    @property
    def affine(self) -> Array:
        return np.asarray(self.image.affine)

    @property
    def pixdim(self) -> Array:
        """The voxel sizes that FSL goes by, which may not be the affine's."""
        sizes = np.abs(np.array(self.image.header["pixdim"][1:4], float))
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)

    @property
    def stored_at(self) -> Path | None:
        """The file that it came from, even if it is in memory. Its sidecars lie beside that."""
        name = self.path or self.image.get_filename()
        return Path(name) if name else None

    def volumes(self, indices: Sequence[int] | None = None) -> Iterator[Array]:
        """Scaled float32 volumes, at rising ``indices``. Only one is in memory at a time."""
        indices = range(self.count) if indices is None else indices
        if self.path is None:
            yield from (np.array(self.array[..., index], "f4", order="F") for index in indices)
            return
        proxy: Any = self.image.dataobj
        for raw in self.stored_volumes(self.path, indices):
            volume = np.frombuffer(raw, proxy.dtype).astype(np.float32)
            if (proxy.slope, proxy.inter) != (1, 0):
                volume = volume * np.float32(proxy.slope) + np.float32(proxy.inter)
            yield volume.reshape(self.shape, order="F")

    @cached_property
    def array(self) -> Array:
        with unreadable_as_error(self.name):
            return np.asanyarray(self.image.dataobj).reshape(*self.shape, -1)

    def stored_volumes(self, path: Path, indices: Sequence[int]) -> Iterator[bytes]:
        proxy: Any = self.image.dataobj
        size = prod(self.shape) * proxy.dtype.itemsize
        if self.copy:
            yield from (os.pread(self.copy.fileno(), size, index * size) for index in indices)
            return
        opener: Any = igzip.open if path.suffix == ".gz" else open
        with unreadable_as_error(self.name), ExitStack() as files:
            stream = files.enter_context(opener(path, "rb"))
            for index in indices:
                try:
                    stream.seek(proxy.offset + index * size)
                    raw = stream.read(size)
                    if index == self.count - 1:
                        stream.read(1)  # reaching the end makes gzip test its checksum
                except gzip.BadGzipFile as error:
                    if not str(error).startswith("Not a gzipped file"):
                        raise
                    # The stream is whole, and stray bytes follow it. isal reads ahead into those,
                    # and Python's slower gzip does not.
                    stream = files.enter_context(gzip.open(path))
                    stream.seek(proxy.offset + index * size)
                    raw = stream.read(size)
                if len(raw) < size:
                    raise EOFError(f"it ends inside volume {index + 1}")
                yield raw

    def unpacked(self, folder: Path | None) -> ImageFile:
        """The same series, quick to read again: its copy in ``folder`` has no name, so it ends
        with this object or with the process."""
        if self.copy or self.path is None or self.path.suffix != ".gz" or self.count == 1:
            return self
        series = replace(self, copy=(copy := TemporaryFile(dir=folder)))  # noqa: SIM115
        weakref.finalize(series, copy.close)
        with unwritable_as_error(folder or Path(gettempdir())):
            copy.writelines(self.stored_volumes(self.path, range(self.count)))
            copy.flush()
        return series

    def first(self) -> Array:
        return next(self.volumes([0]))

    def opening(self) -> Image:
        """The first volume, in its place."""
        return Image(self.first(), self.affine)

    def single(self) -> Image:
        """The one volume of a 3D image."""
        if self.count > 1:
            raise SucorError(
                self.name, f"has {self.count} volumes, and one is needed", "Give a 3D image"
            )
        return self.opening()


@contextmanager
def unreadable_as_error(name: str) -> Iterator[None]:
    try:
        yield
    except SucorError:
        raise
    except UNREADABLE as error:
        cause = f"is truncated, damaged or not NIfTI ({str(error).splitlines()[0].rstrip('.')})"
        raise SucorError(name, cause, "Copy or convert it again") from error


def open_image(path: Path) -> ImageFile:
    """Read and check a file's header, and nothing more."""
    if (ending := EXTENSION.search(path.name)) and ending[1] == "hdr":
        path = path.with_name(f"{stem(path)}.img{ending[2] or ''}")
    stored = require_file(path)
    if not ending:
        raise SucorError(path, "is not named .nii or .nii.gz", "Convert it to NIfTI")
    with unreadable_as_error(str(path)), nb.imageglobals.ErrorLevel(logging.ERROR):
        series = checked_image(load_header(path), str(path), path)
    needed = prod(series.image.shape) * series.image.get_data_dtype().itemsize
    if needed > stored * (GZIP_RATIO if path.suffix == ".gz" else 1):
        raise SucorError(
            path, "is truncated: it is too small for its header", "Copy or convert it again"
        )
    return series


def load_header(path: Path) -> nb.filebasedimages.FileBasedImage:
    """Where indexed_gzip is installed, `nibabel.load` unpacks megabytes to read a header."""
    if path.name.endswith(".nii.gz"):
        with gzip.open(path) as stream:
            if nb.Nifti1Header.may_contain_header(stream.read(nb.Nifti1Header.sizeof_hdr)):
                image: Any = nb.Nifti1Image.from_stream(stream)
                image.dataobj.file_like = str(path)  # the stream is about to close
                return image
    return nb.load(path)


def checked_image(image: Any, name: str, path: Path | None = None) -> ImageFile:
    if not isinstance(image, nb.Nifti1Pair):
        raise SucorError(name, "is not a NIfTI image", "Convert it to NIfTI")
    shape = image.shape
    series = ImageFile(image, name, path)  # type: ignore[arg-type]
    if len(shape) < 2 or min(shape) < 1 or prod(shape[4:]) > 1:
        raise SucorError(name, f"has the shape {shape}", "Give a 3D or 4D image")
    if (
        prod(series.shape) > MAX_VOXELS
        or max(series.shape) > MAX_VOXELS_A_SIDE
        or series.count > MAX_VOLUMES
    ):
        limits = (
            f"{MAX_VOXELS:,} voxels a volume, {MAX_VOXELS_A_SIDE:,} a side and "
            f"{MAX_VOLUMES:,} volumes"
        )
        raise SucorError(
            name,
            f"its shape {shape} is past the limit of {limits}",
            "Check the header, or split it",
        )
    if image.get_data_dtype().kind not in "iuf":
        raise SucorError(name, f"holds {image.get_data_dtype()} values", "Give the magnitude image")
    if (
        image.affine is None
        or not np.isfinite(series.affine).all()
        or np.linalg.matrix_rank(series.affine[:3, :3]) < 3
    ):
        raise SucorError(name, "has no usable voxel-to-world transform", "Mend its qform or sform")
    return series


def header_like(
    like: nb.Nifti1Image, shape: Sequence[int], dtype: type = np.float32
) -> nb.Nifti1Header:
    """A header for new values on the grid of ``like``, with its TR, units and both transforms."""
    header = like.header.copy()
    if header.endianness != nb.volumeutils.native_code:
        header = header.as_byteswapped()
    spacing = header["pixdim"].copy()
    header.extensions.clear()
    header.set_data_shape(shape)
    header["pixdim"] = spacing
    header.set_data_dtype(dtype)
    header.set_slope_inter(1, 0)
    header.set_intent("none", name="")
    header["cal_min"] = header["cal_max"] = 0
    header["magic"] = header.single_magic
    header.set_data_offset(header.single_vox_offset)
    return header


def image_like(like: nb.Nifti1Image, data: Array) -> nb.Nifti1Image:
    kind = nb.Nifti2Image if isinstance(like, nb.Nifti2Pair) else nb.Nifti1Image
    return kind(data, like.affine, header_like(like, data.shape, data.dtype.type))


def write_volumes(path: Path, header: nb.Nifti1Header, volumes: Iterable[Array]) -> Path:
    """Write volumes as they come, so that a long series is never in memory."""
    header = header.copy()
    header.set_slope_inter(1, 0)
    is_pair = path.name.endswith((".img", ".img.gz"))
    header["magic"] = header.pair_magic if is_pair else header.single_magic
    header["vox_offset"] = 0 if is_pair else header.single_vox_offset
    with written(path) as stream:
        stream.write(b"" if is_pair else header.binaryblock + bytes(4))
        for volume in volumes:
            stream.write(np.asfortranarray(volume, header.get_data_dtype()).T.data.cast("B"))
        if is_pair:
            with written(path.with_name(".hdr".join(path.name.rsplit(".img", 1)))) as beside:
                beside.write(header.binaryblock)
    return path


@contextmanager
def written(path: Path) -> Iterator[Any]:
    with atomic(path) as partial, partial.open("wb") as file, compressed(file, path) as stream:
        yield stream


def compressed(file: IO[bytes], path: Path) -> gzip.GzipFile | nullcontext[IO[bytes]]:
    """No name and no time in the stream, so that equal images are equal files."""
    return (
        igzip.IGzipFile("", "wb", 1, file, mtime=0) if path.suffix == ".gz" else nullcontext(file)
    )


def write_image(path: Path, image: nb.Nifti1Image) -> Path:
    image.update_header()
    return write_volumes(path, image.header, [np.asanyarray(image.dataobj)])


def stem(path: Path) -> str:
    """A file's name without ``.nii``, ``.nii.gz`` or their like."""
    return EXTENSION.sub("", path.name)
