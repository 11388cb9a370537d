"""Seeded BOLD runs and diffusion series in which the head moves between the slices of a volume.

The head is scanned whole in a number of poses, and each slice is taken from that of its moment.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import nibabel as nb
import numpy as np
from numpy.random import Generator

from . import phantoms
from .diffusion import READOUT_TIME, DiffusionSession, gradient_table, halved
from .kspace import STILL, Protocol, Session, with_noise
from .magnet import Array

KINDS = ("jerks", "nods", "still")
REPETITION_TIME, ACTIVATION = 2.0, 0.03
# The poses that are scanned along each of a head's two ways of moving.
STEPS = 8


@dataclass(frozen=True)
class RestlessSeries:
    """``still`` is the same series with the head at rest and no noise.

    ``poses`` (volumes, slices, 6) are as in `Session`. A BOLD run has a ``task`` for each volume,
    which is in step with some of its motion, and an ``active`` region; ``response`` is
    the task's part of the series. A DWI has a gradient table.
    """

    series: nb.Nifti1Image
    still: Array
    metadata: dict[str, object]
    field: Array
    brain: Array
    poses: Array
    task: Array | None = None
    active: Array | None = None
    response: Array | None = None
    bvals: Array | None = None
    bvecs: Array | None = None


def slice_timing(slices: int, bands: int, interleaved: bool) -> Array:
    """In shares of the repetition time."""
    groups = np.arange(slices // bands)
    order = np.r_[groups[::2], groups[1::2]] if interleaved else groups
    return np.tile(np.argsort(order), bands) / len(groups)


def ways_of_moving(random: Generator, degrees: float) -> Array:
    """A nod, and a smaller roll with a turn, each about a pivot in the neck."""
    turns = degrees * (np.array([[1, 0, 0], [0, 0.4, 0.3]]) + random.normal(0, 0.1, (2, 3)))
    turns *= random.choice([-1, 1], (2, 1))
    return np.c_[turns, np.cross(np.radians(turns), [0, 10, 35]) + random.normal(0, 0.7, (2, 3))]


def trajectory(times: Array, kind: str, random: Generator) -> tuple[Array, Array]:
    """At times in volumes: which way the head is moving, and how far along it is, from 0 to 1."""
    way, share, start = np.zeros(times.shape, int), np.zeros(times.shape), random.uniform(2, 4)
    while kind != "still" and start < times.max():
        rise, fall = random.uniform(0.08, 0.3, 2) * (1 if kind == "jerks" else 7)
        moments = start + np.cumsum([0, rise, random.uniform(0.1, 3), fall])
        during = (times >= start) & (times <= moments[-1])
        ramp = np.interp(times[during], moments, [0, 1, 1, 0])
        share[during] = np.square(np.sin(np.pi / 2 * ramp)) * random.uniform(0.3, 1)
        way[during], start = random.random() < 0.35, moments[-1] + random.uniform(0.5, 5)
    return way, share


def sidecar(timing: Array, direction: str, readout: float) -> dict[str, object]:
    return {
        "PhaseEncodingDirection": direction,
        "TotalReadoutTime": readout,
        "RepetitionTime": REPETITION_TIME,
        "SliceTiming": (REPETITION_TIME * timing).round(4).tolist(),
    }


def restless_runs(
    seed: int, voxel: float | None = None, volumes: int = 32
) -> dict[str, RestlessSeries]:
    """A BOLD run of each of the `KINDS`. The multiband factor and the order go by the seed."""
    random, bands = np.random.default_rng([seed, 8]), (1, 3, 2, 4)[seed % 4]
    voxel = voxel or random.uniform(2.8, 3.4)
    shape = round(190 / voxel), round(220 / voxel), bands * round(145 / voxel / bands)
    head, coil = phantoms.head(random), (*random.normal(0, 0.1, 3), random.uniform(0.1, 0.5))
    session = Session(
        halved(head) if voxel > 3.5 else head, shape, (voxel,) * 3, (0, 0, 12), coil=coil
    )
    protocol, direction = Protocol(False, 0.03, snr=np.inf), str(random.choice(["j", "j-"]))
    ways, noise = ways_of_moving(random, random.uniform(5, 8)), random.uniform(12, 25)
    world = phantoms.coordinates(session.phantom.body.shape, session.phantom.voxel)
    region = phantoms.soft(phantoms.ellipsoid(world, (-36, -4, 40), (14, 14, 14)))

    @cache
    def scanned(way: int, step: int) -> Array:
        pose = tuple(ways[way] * step / STEPS)
        rest = session.scan(protocol, direction, 0.04, random, pose)
        return np.array([rest, rest * session.sample(region, motion=pose)])

    def at(way: int, share: float) -> Array:
        below, part = int(share * STEPS), np.float32(share * STEPS % 1)
        lower = scanned(way if below else 0, below)
        return lower + part * (scanned(way, below + 1) - lower) if part else lower

    timing, runs = slice_timing(shape[2], bands, seed % 3 > 0), {}
    for kind in KINDS:
        way, share = trajectory(np.arange(volumes)[:, None] + timing, kind, random)
        task = (np.arange(volumes) // 4 % 2 + (share.mean(axis=1) > 0.3)).clip(0, 1)
        series, response = np.empty((2, *shape, volumes), np.float32)
        for index, place in np.ndindex(share.shape):
            rest, active = at(int(way[index, place]), float(share[index, place]))[..., place]
            response[..., place, index] = ACTIVATION * task[index] * active
            series[..., place, index] = rest + response[..., place, index]
        rest, active = scanned(0, 0)[..., None]
        runs[kind] = RestlessSeries(
            nb.Nifti1Image(with_noise(series, noise, random), session.affine),
            np.asarray(rest + ACTIVATION * task * active, np.float32),
            sidecar(timing, direction, 0.04),
            *session.truth(),
            ways[way] * share[..., None],
            task,
            session.sample(region) > 0.7,
            response,
        )
    return runs


def restless_dwi(seed: int, kind: str, voxel: float = 3.2, table: str = "shell") -> RestlessSeries:
    """One shell with eddy currents. A slice loses signal if the head moves fast during it."""
    scanner, bands = DiffusionSession(seed, 0.5, voxel), (2, 1)[seed % 2]
    session, random = scanner.session, scanner.random
    (bvals, gradients), protocol = (
        gradient_table(table, random),
        Protocol(echo_time=0.08, snr=np.inf),
    )
    timing, ways = slice_timing(session.shape[2], bands, True), ways_of_moving(random, 6)
    way, share = trajectory(np.arange(len(bvals))[:, None] + timing, kind, random)
    poses = ways[way] * (np.rint(share * STEPS) / STEPS)[..., None]
    series, still = np.empty((2, *session.shape, len(bvals)), np.float32)
    for index, (bval, gradient) in enumerate(zip(bvals, gradients, strict=True)):
        eddy = np.tensordot(gradient * np.sqrt(bval / 1000), scanner.forms, 1)
        distinct, which = np.unique(poses[index], axis=0, return_inverse=True)
        felt = gradient @ scanner.matrix(poses[index].mean(axis=0))[:3, :3]
        attenuation = scanner.attenuation(bval, felt)
        for number, pose in enumerate(distinct):
            whole = scanner.scan(protocol, "j-", pose, attenuation, eddy)
            series[..., which == number, index] = whole[..., which == number]
        still[..., index] = scanner.scan(protocol, "j-", np.array(STILL), attenuation, 0 * eddy)
        speeds = (
            np.abs(np.gradient(share[index, np.argsort(timing)][::bands]))
            / timing[timing > 0].min()
        )
        series[..., index] *= 1 - 0.6 * (
            speeds[np.unique(timing, return_inverse=True)[1]] > 3.5
        ) * (bval > 0)
    image = nb.Nifti1Image(with_noise(series, 1000 / scanner.snr, random), session.affine)
    keys, bvecs = sidecar(timing, "j-", READOUT_TIME), (gradients * [-1, 1, 1]).T
    return RestlessSeries(image, still, keys, *session.truth(), poses, bvals=bvals, bvecs=bvecs)
