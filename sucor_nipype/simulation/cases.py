"""Seeded pairs of scans with a known field, over the range of what people acquire."""

from __future__ import annotations

from dataclasses import dataclass, replace

import nibabel as nb
import numpy as np
from numpy.random import Generator

from . import phantoms
from .kspace import STILL, Protocol, Session
from .magnet import Array

# An object, an echo, and what else is special about the pair.
KINDS = (
    "head spin",
    "head gradient",
    "head spin moved",
    "slab spin",
    "flask gradient",
    "rodent gradient",
    "head spin shaded",
    "spine spin",
    "head gradient moved",
    "head spin undistorted",
    "slab gradient",
    "head spin crossed",
    "rodent spin",
    "spine gradient",
    "flask spin",
)


@dataclass(frozen=True)
class Case:
    """Two scans, the true field in Hz, the region in which to judge it, and the second's motion."""

    kind: str
    tesla: float
    images: list[nb.Nifti1Image]
    directions: list[str]
    readout_times: list[float]
    truth: Array
    region: Array
    motion: tuple[float, ...]

    @property
    def mm_per_hz(self) -> float:
        """In the first scan."""
        voxel = self.images[0].header.get_zooms()["ijk".index(self.directions[0][0])]
        return float(self.readout_times[0] * voxel)

    def error(self, field: Array | float) -> float:
        """The mean absolute error in Hz. That of 0 is the error of no correction."""
        return float(np.abs(field - self.truth)[self.region].mean())

    def left(self, field: Array, hottest: float = 1) -> float:
        """The share of the error that a field leaves, in the ``hottest`` share of the region."""
        before, after = (np.abs(f - self.truth)[self.region] for f in (0, field))
        chosen = before >= np.quantile(before, 1 - hottest)
        return float(after[chosen].sum() / before[chosen].sum())

    def left_beyond_constant(self, field: Array) -> float:
        """`left`, for a field whose constant part is unknown."""
        before, after = ((f - self.truth)[self.region] for f in (0, field))
        return float(
            np.abs(after - np.median(after)).sum() / np.abs(before - np.median(before)).sum()
        )

    def misplaced_percent(self, field: Array) -> float:
        """How much of the region a field leaves over 2 mm off in the first scan."""
        mm = np.abs(field - self.truth)[self.region] * self.mm_per_hz
        return 100 * float(np.mean(mm > 2))


def simulate(seed: int, kind: str | None = None) -> Case:
    """The case for a seed. Unless one is named, successive seeds go through the kinds."""
    kind = kind or KINDS[seed % len(KINDS)]
    random, (subject, echo, *special) = np.random.default_rng(seed), kind.split()
    session = random_session(subject, random)
    protocol = random_protocol(echo == "spin", session.tesla, random)
    readout = random.uniform(0.03, 0.065) * min(1, 3 / session.tesla) ** 0.6
    if subject in ("rodent", "spine"):
        readout *= 0.55
    axis = "i" if subject == "head" and random.random() < 0.25 else "j"
    directions = [axis, f"{axis}-"][:: random.choice([1, -1])]
    times, second, motion = [readout, readout], protocol, STILL

    if "moved" in special:
        motion = (
            *random.normal(0, 1.3, 3),
            *random.normal(0, 1, 3) * [axis != "i", axis != "j", 1],
        )
    if "crossed" in special:
        directions[1] = directions[1].replace(axis, "ij"[axis == "i"])
    if "undistorted" in special:
        times[1] = 0.0
        echo_time = protocol.echo_time * random.uniform(0.75, 1.25)
        second = Protocol(echo_time=echo_time, snr=2 * protocol.snr)
    volumes = [
        session.scan(protocol, directions[0], times[0], random),
        session.scan(second, directions[1], times[1], random, motion),
    ]
    volumes[1] *= random.uniform(0.9, 1.1)
    if {"shaded", "undistorted"} & set(special):
        volumes[1] /= session.sensitivity()

    images = [nb.Nifti1Image(volume, session.affine) for volume in volumes]
    return Case(kind, session.tesla, images, directions, times, *session.truth(), motion)


def random_session(subject: str, random: Generator) -> Session:
    coil = (*random.normal(0, 0.15, 3), random.uniform(0.1, 0.7))
    tesla, thickness = random.choice([1.5, 3, 3, 3, 7]), random.choice([1, 1, 1.3])
    centre: tuple[float, ...] = (0, 0, 0)
    if subject == "head":
        phantom, voxel = phantoms.head(random), random.uniform(2, 3.4)
        extent, centre = (200, 224, 144), (0, 0, 12)
    elif subject == "slab":
        phantom, voxel = phantoms.head(random), random.uniform(1.3, 2)
        extent, centre = (180, 210, int(random.integers(24, 56))), (0, 0, random.uniform(-18, 10))
        tesla = random.choice([3, 7, 7])
    elif subject == "rodent":
        phantom, voxel = phantoms.rodent(random), random.uniform(0.33, 0.45)
        extent, tesla, thickness = (30, 28, 16), 7, random.uniform(1, 1.8)
        coil = (0, random.uniform(0.8, 1.8), 0, -0.3)
    elif subject == "spine":
        phantom, voxel = phantoms.spine(random), random.uniform(1, 1.5)
        extent, tesla, thickness = (72, 126, 75), 3, random.uniform(2, 3)
    else:
        phantom, voxel = phantoms.flask(random), random.uniform(2.4, 3.4)
        extent, tesla = (216, 216, int(random.integers(40, 150))), 3
    zooms = voxel, voxel, voxel * thickness
    shape = tuple(round(length / zoom) for length, zoom in zip(extent, zooms, strict=True))
    order = 1 if tesla < 2 else 2
    return Session(phantom, shape, zooms, centre, float(tesla), order, coil)


def random_protocol(spin_echo: bool, tesla: float, random: Generator) -> Protocol:
    protocol = Protocol(
        echo_time=random.uniform(0.055, 0.095) * min(1, 3 / tesla) ** 0.4,
        sampled=random.choice([1, 0.875, 0.75]),
        ghost=random.uniform(0, 0.04),
        snr=float(np.exp(random.uniform(np.log(12), np.log(70)))),
    )
    if spin_echo:
        return protocol
    return replace(
        protocol,
        spin_echo=False,
        echo_time=random.uniform(0.025, 0.037) * (3 / tesla) ** 0.55,
        sampled=random.choice([1, 1, 0.875]),
        snr=1.5 * protocol.snr,
    )
