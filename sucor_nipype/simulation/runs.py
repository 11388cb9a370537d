"""Seeded BOLD runs in which the head moves."""

from __future__ import annotations

from dataclasses import dataclass

import nibabel as nb
import numpy as np

from . import phantoms
from .kspace import STILL, Protocol, Session
from .magnet import Array

READOUT_TIME = 0.04


@dataclass(frozen=True)
class SimulatedRun:
    """``rows`` has each volume's shifts in mm and rotations in radians. Its direction is ``j-``."""

    series: nb.Nifti1Image
    fieldmap: nb.Nifti1Image
    brain: Array
    rows: Array


def moving_run(seed: int, still: int = 6, moved: int = 10) -> SimulatedRun:
    """Still volumes, then ones up to 5° and 4 mm away. A rotation changes the field itself."""
    random = np.random.default_rng([seed, 2])
    voxel, coil = random.uniform(2.4, 3.2), (*random.normal(0, 0.15, 3), random.uniform(0.1, 0.7))
    shape = tuple(round(mm / voxel) for mm in (200, 224, 150))
    session = Session(phantoms.head(random), shape, (voxel,) * 3, (0, 0, 12), coil=coil)
    protocol = Protocol(spin_echo=False, echo_time=0.03, snr=random.uniform(40, 80))
    ways = random.normal(size=(moved, 2, 3))
    ways *= random.uniform(0.1, 1, (moved, 2, 1)) / np.linalg.norm(ways, axis=2, keepdims=True)
    motions = np.array([STILL] * still + (ways * [[5], [4]]).reshape(-1, 6).tolist())
    volumes = [session.scan(protocol, "j-", READOUT_TIME, random, tuple(m)) for m in motions]
    field, brain = session.truth()
    series, fieldmap = (
        nb.Nifti1Image(data, session.affine) for data in (np.stack(volumes, -1), field)
    )
    return SimulatedRun(series, fieldmap, brain, np.c_[motions[:, 3:], np.radians(motions[:, :3])])
