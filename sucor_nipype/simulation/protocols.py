"""Seeded pairs of a head, under the protocols that studies use."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import nibabel as nb
import numpy as np
from numpy.random import Generator

from . import phantoms
from .cases import Case
from .kspace import Protocol, Session, array_field


class Standard(NamedTuple):
    """Sizes are in mm and times in seconds. ``sampled`` is the partial Fourier factor."""

    shape: tuple[int, int, int]
    zooms: tuple[float, float, float]
    axis: str
    readout_time: float
    echo: str
    echo_time: float
    sampled: float
    snr: float
    tesla: float = 3.0


PROTOCOLS = {
    "hcp_dwi": Standard((144, 168, 111), (1.25,) * 3, "i", 0.1115, "spin", 0.089, 0.75, 16),
    "lifespan_dwi": Standard((140, 140, 92), (1.5,) * 3, "j", 0.096, "spin", 0.089, 0.75, 20),
    "biobank_dwi": Standard((104, 104, 72), (2, 2, 2), "j", 0.069, "spin", 0.092, 0.75, 28),
    "long_dwi": Standard((96, 96, 56), (2.5,) * 3, "j", 0.09, "spin", 0.1, 0.75, 40),
    "clinical_dwi": Standard((128, 128, 30), (1.8, 1.8, 5), "j", 0.045, "spin", 0.08, 0.75, 40),
    "hcp_fmap": Standard((90, 104, 72), (2, 2, 2), "i", 0.052, "spin", 0.058, 1, 35),
    "abcd_fmap": Standard((90, 90, 60), (2.4,) * 3, "j", 0.045, "spin", 0.066, 1, 45),
    "7t_fmap": Standard((130, 130, 85), (1.6,) * 3, "j", 0.041, "spin", 0.06, 0.875, 30, 7),
    "hcp_bold": Standard((90, 104, 72), (2, 2, 2), "i", 0.052, "gradient", 0.033, 1, 35),
    "abcd_bold": Standard((90, 90, 60), (2.4,) * 3, "j", 0.045, "gradient", 0.03, 1, 50),
    "classic_bold": Standard((64, 72, 40), (3, 3, 3), "j", 0.032, "gradient", 0.03, 1, 70),
    "7t_bold": Standard((130, 130, 85), (1.6,) * 3, "j", 0.041, "gradient", 0.022, 0.875, 35, 7),
}
# At 3 T, about 1 % of the brain is then over 120 Hz off resonance, as in a real head.
AIRINESS = 1.0, 1.2
# Dim fluid leaves less contrast to match.
RECOVERY = 0.45, 1.0
# How much each linear and quadratic term of a new shim differs, 70 mm from the centre.
SHIM_HZ = [12] * 3 + [4] * 5


def drawn(standard: Standard, random: Generator) -> tuple[Session, Protocol]:
    """The head, its pitch, the coil and the noise are all drawn anew."""
    session = Session(
        phantoms.head(random, random.uniform(*AIRINESS), random.uniform(*RECOVERY)),
        standard.shape,
        standard.zooms,
        centre=(*random.normal(0, 1.5, 2), random.uniform(10, 18)),
        tesla=standard.tesla,
        coil=(*random.normal(0, 0.15, 3), random.uniform(0.1, 0.7)),
        pitch=random.uniform(-15, 15),
    )
    protocol = Protocol(
        spin_echo=standard.echo == "spin",
        echo_time=standard.echo_time,
        sampled=standard.sampled,
        ghost=random.uniform(0, 0.04),
        snr=standard.snr * random.uniform(0.75, 1.3),
    )
    return session, protocol


def scan_protocol(name: str, seed: int) -> Case:
    """An opposed pair, between whose scans the head moves slightly."""
    standard = PROTOCOLS[name]
    random = np.random.default_rng([seed, *name.encode()])
    session, protocol = drawn(standard, random)
    directions = [standard.axis, f"{standard.axis}-"][:: random.choice([1, -1])]
    # A shift along the PE axis could not be told from a constant field.
    shift = random.normal(0, 0.3, 3) * [axis != standard.axis for axis in "ijk"]
    motion = (*random.normal(0, 0.3, 3), *shift)
    volumes = [
        session.scan(protocol, directions[0], standard.readout_time, random),
        session.scan(protocol, directions[1], standard.readout_time, random, motion),
    ]
    volumes[1] *= random.uniform(0.9, 1.1)
    images = [nb.Nifti1Image(volume, session.affine) for volume in volumes]
    times = [standard.readout_time] * 2
    kind = f"head {standard.echo}"
    return Case(kind, standard.tesla, images, directions, times, *session.truth(), motion)


def later_runs(name: str, seed: int) -> list[Case]:
    """Two more scans of that pair's head after it has moved: with its shim, and with another.

    The runs that spin-echo field maps serve are gradient echoes. Each truth is in the pair's space.
    """
    standard, random = PROTOCOLS[name], np.random.default_rng([seed, *name.encode()])
    session, protocol = drawn(standard, random)
    if name.endswith("fmap"):
        protocol = replace(protocol, spin_echo=False, echo_time=0.03 * (3 / standard.tesla) ** 0.4)
    direction, motion = standard.axis + random.choice(["", "-"]), tuple(random.normal(0, 1, 6))
    head, (truth, region) = session.phantom, session.truth()
    x, y, z = (line / 70 for line in phantoms.coordinates(head.body.shape, head.voxel))
    terms = x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y
    shim = sum(np.float32(k) * t for k, t in zip(random.normal(0, SHIM_HZ), terms, strict=True))
    runs = []
    for change in np.zeros_like(head.body, np.float32), np.asarray(shim):
        time = standard.readout_time
        volume = session.scan(protocol, direction, time, random, motion, eddy_field=change)
        images, field = (
            [nb.Nifti1Image(volume, session.affine)],
            truth + session.voxel_means(change),
        )
        runs.append(Case(name, standard.tesla, images, [direction], [time], field, region, motion))
    return runs


def with_unequal_bias(case: Case, seed: int, power: float = 1) -> Case:
    """The second scan alone is divided by a receive array's field, to some power."""
    first, second = case.images
    field = array_field(second.shape, second.header.get_zooms(), np.random.default_rng([seed, 6]))
    data = second.get_fdata(dtype=np.float32) / field ** np.float32(power)
    return replace(case, images=[first, nb.Nifti1Image(data, second.affine)])
