"""All that was found of a series' motion. Its other echoes and parts share it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..core.space.types import Array
from ..errors import SucorError
from ..io.atomic import atomic
from ..transforms.series import FieldSlopes, SeriesTransform, WithinVolumes


@dataclass(frozen=True)
class MotionTerms:
    """What is to be fitted. Only eddy's command line asks for less than all.

    ``degrees_of_freedom`` are those of a DWI's volume: 0, 6 for motion alone, 10 with a linear
    eddy-current field, or 16.
    """

    degrees_of_freedom: int = 16
    within_volumes: bool = True
    field_slopes: bool = True


@dataclass(frozen=True)
class OutlierSlices:
    """What a DWI's prediction says of its slices, which are in the order of the file.

    Attributes
    ----------
    mask : (volumes, slices) array
        True for the outliers.
    irreplaceable : (volumes, slices) array
        True for the slices that lost signal, and that no other volume can predict.
    deviations, squared_deviations : (volumes, slices) arrays
        The slices' mean and mean squared departures from the prediction, in standard deviations.
    predictors : (volumes, volumes) array
        Each row predicts a corrected volume from the others.
    borrowed, borrowed_affine
        For each volume with an outlier, a coarse image in head coordinates of what other runs add
        to that prediction. A run that was fitted alone has none.
    bvals : (volumes,) array
        The b-values that the prediction went by, with 0 for each b=0.
    screened
        False if the gradient table is too sparse to tell outliers.
    """

    mask: Array
    irreplaceable: Array
    deviations: Array
    squared_deviations: Array
    predictors: Array
    borrowed: Array
    borrowed_affine: Array
    bvals: Array
    screened: bool


@dataclass(frozen=True)
class MotionModel:
    """A series' transform, with the poses that its outputs are stated against.

    Attributes
    ----------
    transform
        Static, unless the series is realigned.
    head_to_ref, head_to_native : (4, 4) arrays
        The pose in its reference volume, and the one in which it is written on its own grid. They
        differ if it is realigned to another scan, such as its M0.
    centre : (3,) array
        The centre of gravity in native space, about which MCFLIRT states rotations.
    unregistered
        The volumes that could not be registered. Each has the pose of the nearest that could.
    unmeasured
        Those that were computed from others, and are too noisy to show a pose. Likewise.
    outliers
        For a realigned DWI.
    field_sign, shim
        As in `Coregistration`: what is made of the field map for this series.
    """

    transform: SeriesTransform
    head_to_ref: Array
    head_to_native: Array
    centre: Array
    unregistered: list[int] = field(default_factory=list)
    unmeasured: list[int] = field(default_factory=list)
    outliers: OutlierSlices | None = None
    field_sign: int = 1
    shim: Array = field(default_factory=lambda: np.zeros((4, 4)))

    @property
    def realigned(self) -> bool:
        return len(self.transform.head_to_volume) > 1 or self.outliers is not None

    @cached_property
    def native_to_volume(self) -> Array:
        """(volumes, 4, 4): the head's motion, as the tables state it."""
        return self.transform.head_to_volume @ np.linalg.inv(self.head_to_native)


def write_model(path: Path, model: MotionModel) -> Path:
    """For another echo or part. It is a derivative too, so a later release must still read it."""
    transform = model.transform
    parts = {"": model, "transform": transform, "outliers": model.outliers}
    parts |= {"within": transform.within, "slopes": transform.slopes}
    arrays: dict[str, Any] = {
        f"{prefix}.{name}": value
        for prefix, part in parts.items()
        for name, value in (vars(part) if part else {}).items()
        if name not in (*parts, "native_to_volume", "torn") and value is not None
    }
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)
    return path


def read_model(path: Path) -> MotionModel:
    try:
        parts: dict[str, dict[str, Any]] = defaultdict(dict)
        with np.load(path) as file:
            for key, array in file.items():
                prefix, name = key.split(".")
                parts[prefix][name] = array if array.ndim else array.item()
        return MotionModel(
            SeriesTransform(
                **parts["transform"],
                within=WithinVolumes(**parts["within"]) if parts["within"] else None,
                slopes=FieldSlopes(**parts["slopes"]) if parts["slopes"] else None,
            ),
            **parts[""]
            | {name: parts[""][name].tolist() for name in ("unregistered", "unmeasured")},
            outliers=OutlierSlices(**parts["outliers"]) if parts["outliers"] else None,
        )
    except (ValueError, TypeError, KeyError, EOFError, BadZipFile) as error:
        remedy = "Give the out_series_transform of another echo or part of this run"
        raise SucorError(path, "is not a series transform of SuCor's", remedy) from error
