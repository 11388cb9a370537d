"""Beyond one pose for each volume of a time series: its slices' poses, and its field's change."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from ...core.parallel import streamed
from ...core.space.image import EpiImage, Image
from ...core.space.orientation import SliceOrientation
from ...core.space.types import Array
from ...core.tissue.masking import brain_mask
from ...core.tissue.missing_data import finite
from ...io.scans import Scan
from ...transforms.resampling import Resampler, unwarp
from ...transforms.series import FieldSlopes, OutputSpace, SeriesTransform, tilts
from ..field_slopes import VOXELS_ACROSS, fit_field_slopes, turns_enough
from ..slices import SliceRegistration

# So many volumes make a usual one, and so many show the field's change.
USUAL_VOLUMES, TILTED_VOLUMES = 5, 15


class SliceMotion:
    """Slice-to-volume registration to one distorted reference, whose head is the origin."""

    def __init__(
        self, reference: EpiImage, field: Array, axis: int, excitations: Array, size: float
    ) -> None:
        self.order = order = SliceOrientation(reference.affine, field.shape, axis)
        image = EpiImage(
            order.arrange(reference.data), order.affine, order.encoding(reference.encoding)
        )
        hertz = Image(order.arrange(field), order.affine)
        head = unwarp(image, hertz, np.eye(4), modulate=False)
        brain = brain_mask(head, size).astype(np.float32)
        setting = order.slices(excitations), hertz, brain, np.eye(4), size
        self.registration = SliceRegistration(image.grid, *setting)
        self.template = self.registration.template(head.data)
        self.registration.calibrate(image.data, self.template)

    def fit(self, volume: Array, motion: Array) -> tuple[Array, Array] | None:
        return self.registration.fit(self.order.arrange(volume), self.template, motion)


def usual_volumes(
    scan: Scan,
    resampler: Resampler,
    contrasts: Sequence[Hashable],
    modulated: Sequence[bool],
    pose: Array,
) -> dict[Hashable, Array]:
    """For each contrast that has a torn volume, the mean of a few whole ones near a ``pose``."""
    transform, means = resampler.transform, {}
    turns = np.linalg.norm(transform.head_to_volume[:, :3, :3] - pose[:3, :3], axis=(1, 2))
    order = np.lexsort([turns, transform.torn]).tolist()
    for contrast in dict.fromkeys(compress(contrasts, transform.torn)):
        chosen = sorted([n for n in order if contrasts[n] == contrast][:USUAL_VOLUMES])
        volumes = zip(map(finite, scan.series.volumes(chosen)), chosen, strict=True)
        means[contrast] = np.mean([resampler(v, n, modulated[n]) for v, n in volumes], axis=0)
    return means


def field_slopes(
    scan: Scan, indices: Array, transform: SeriesTransform, field: Image, pose: Array, size: float
) -> FieldSlopes | None:
    """From some volumes of one contrast. ``pose`` is the head's usual one."""
    if not turns_enough(angles := tilts(transform.head_to_volume[indices])):
        return None
    # The furthest and the nearest say most, and whole volumes say it more clearly than torn ones.
    scores = (angles - np.median(angles, axis=0)) / (angles.std(axis=0) + 1e-3)
    near, far = np.array_split(indices[np.argsort(np.linalg.norm(scores, axis=1))], 2)
    near = near[np.argsort(transform.torn[near], kind="stable")][: TILTED_VOLUMES // 3]
    chosen = sorted([*near.tolist(), *far[-2 * len(near) :].tolist()])
    space = OutputSpace(np.linalg.solve(pose, scan.series.affine), scan.series.shape, np.eye(4))
    resampler = Resampler(scan.grid, transform, field, space)
    known = resampler(finite(next(scan.series.volumes([near[0]]))), near[0])

    def corrected(item: tuple[int, Array]) -> Array:
        whole = resampler(finite(item[1]), item[0], known=known)
        return Image(whole, space.affine).shrunk(size / VOXELS_ACROSS).data.ravel("F")

    volumes = zip(chosen, scan.series.volumes(chosen), strict=True)
    stack = np.array([*streamed(corrected, volumes, known.size)])
    stack *= stack.mean() / (stack.mean(axis=1, keepdims=True) + np.float32(1e-20))
    grid = Image(known, space.affine).shrunk(size / VOXELS_ACROSS)
    mean = Image(stack.mean(axis=0).reshape(grid.data.shape, order="F"), grid.affine)
    angles, brain = tilts(transform.head_to_volume[chosen]), brain_mask(mean, size).astype("f4")
    evidence = mean.data.ravel("F") - stack, angles - angles.mean(axis=0)
    maps = fit_field_slopes(mean, field, brain, *evidence, scan.shift @ pose[:3, :3], size)
    return FieldSlopes(maps.data, maps.affine, tilts(pose))
