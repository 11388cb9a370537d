"""Seeded gradient-echo field maps, each with an EPI scan of the same head."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.random import Generator

from ..io.atomic import write_json
from ..io.nifti import write_image
from . import phantoms
from .anatomicals import with_hidden_contrast
from .cases import Case
from .kspace import Protocol, Session
from .magnet import FAT_PPM, HZ_PER_PPM_PER_TESLA, Array

TESLAS = 3.0, 7.0, 1.5, 3.0
# Spins along each side of a voxel. Their spread of phase is what darkens it.
PARTS = 3


@dataclass(frozen=True)
class SimulatedMap:
    """Two complex ``echoes`` at ``echo_times`` in seconds, with the head at rest."""

    echoes: Array
    echo_times: tuple[float, float]
    affine: Array

    def files(self, form: str) -> dict[str, tuple[Array, dict[str, object]]]:
        """By their BIDS suffixes: the images and sidecars of a ``phasediff``, a ``phase1`` with
        its ``phase2``, or a ``fieldmap``. All are in whole numbers, as scanners store them."""
        (first, second), (early, late) = self.echoes, self.echo_times
        cycles = np.angle(second * first.conj()) / (2 * np.pi)
        if form == "fieldmap":
            hertz = np.rint(cycles / (late - early))
            return {"fieldmap": (hertz, {"Units": "Hz"}), "magnitude": (np.abs(first), {})}
        if form == "phasediff":
            times: dict[str, object] = {"EchoTime1": early, "EchoTime2": late}
            stored = 2 * np.floor(4096 * cycles)
            return {"phasediff": (stored, times), "magnitude1": (np.abs(first), {})}
        files = {}
        for number, (echo, time) in enumerate(zip(self.echoes, self.echo_times, strict=True), 1):
            stored = np.floor(4096 * np.angle(echo) / (2 * np.pi)) + 2048
            files[f"phase{number}"] = stored, dict[str, object](EchoTime=time)
            files[f"magnitude{number}"] = np.abs(echo), {}
        return files

    def save(self, base: Path, form: str, order: Array | None = None, **keys: object) -> Path:
        """Write its `files`, in any ``order`` of storage. The first gets more ``keys``."""
        for suffix, (data, sidecar) in self.files(form).items():
            image = nb.Nifti1Image(np.rint(data).astype(np.int16), self.affine)
            image.header.set_xyzt_units("mm", "sec")
            write_image(
                Path(f"{base}_{suffix}.nii.gz"),
                image if order is None else image.as_reoriented(order),
            )
            write_json(Path(f"{base}_{suffix}.json"), sidecar | (keys if suffix == form else {}))
        return Path(f"{base}_{form}.nii.gz")


def gradient_echoes(
    session: Session, echo_times: tuple[float, float], snr: float, random: Generator
) -> SimulatedMap:
    """With some T1 weighting, unsuppressed fat, a receiver's phase and its own centre frequency."""
    head, parts = session.phantom, (PARTS,) * 3
    weighting = random.uniform(0, 1)
    hertz = session.sample(session.hertz(), parts) + np.float32(
        random.normal(0, 10 * session.tesla)
    )
    fat = session.sample(head.fat / max(head.fat.max(), 1e-6), parts) * random.uniform(0.3, 1.2)
    fat_hertz = FAT_PPM * HZ_PER_PPM_PER_TESLA * session.tesla
    receiver = np.exp(1j * phantoms.texture(session.shape, 12, random))
    echoes = []
    for time in echo_times:
        signals = [
            t.density * (t.t1w / 0.6) ** weighting * np.exp(-time / t.t2 - time / t.t2_prime)
            for t, _ in head.tissues
        ]
        water = session.sample(head.total(signals), parts)
        spins = water + fat * np.complex64(np.exp(2j * np.pi * fat_hertz * time))
        spins *= np.exp(np.complex64(2j * np.pi * time) * hertz)
        voxels = spins.reshape(np.ravel([session.shape, parts], order="F")).mean(axis=(1, 3, 5))
        real, imaginary = random.normal(0, 0.7 / snr, (2, *session.shape))
        echoes.append(1000 * (voxels * session.sensitivity() * receiver + real + 1j * imaginary))
    return SimulatedMap(np.array(echoes, np.complex64), echo_times, session.affine)


def scan_with_map(seed: int) -> tuple[Case, SimulatedMap]:
    """An EPI scan, and a map from before the head moved. Field strength and echo go by the seed.

    The case's truth is on the scan's grid, where the scan has the head.
    """
    random, tesla = np.random.default_rng([seed, 7]), TESLAS[seed % len(TESLAS)]
    spin_echo = seed % 3 == 0
    head = phantoms.head(random, random.uniform(0.85, 1.15), random.uniform(0.45, 1))

    def grid(voxel: float, thickness: float, height: float) -> tuple[Any, Any]:
        zooms = voxel, voxel, voxel * thickness
        shape = (round(mm / zoom) for mm, zoom in zip((204, 224, height), zooms, strict=True))
        return tuple(shape), zooms

    session = Session(
        with_hidden_contrast(head, random),
        *grid(random.uniform(2, 2.4 if tesla > 3 else 3.4), 1, random.uniform(100, 150)),
        centre=(*random.normal(0, 1.5, 2), random.uniform(10, 20)),
        tesla=tesla,
        shim_order=random.choice([1, 2, 2]),
        coil=(*random.normal(0, 0.15, 3), random.uniform(0.1, 0.9)),
        pitch=random.uniform(-15, 15),
    )
    protocol = Protocol(
        spin_echo=spin_echo,
        echo_time=random.uniform(0.055, 0.09) if spin_echo else 0.03 * (3 / tesla) ** 0.4,
        ghost=random.uniform(0, 0.04),
        snr=random.uniform(25, 70),
    )
    direction = str(random.choice(["j", "j-", "j", "j-", "i", "i-"]))
    readout = random.uniform(0.025, 0.06) * (0.6 if tesla > 3 else 1)
    motion = (*random.normal(0, 0.8, 3), *random.normal(0, 1.2, 3))
    scan = nb.Nifti1Image(
        session.scan(protocol, direction, readout, random, motion), session.affine
    )
    # Fat is in phase with water again after each such gap, which most protocols make use of.
    gap = random.choice([1, 1, 2, 0.8]) / (-FAT_PPM * HZ_PER_PPM_PER_TESLA * tesla)
    early = random.uniform(0.003, 0.01) * (0.5 if tesla > 3 else 1)
    shape, zooms = grid(
        random.uniform(2.2, 3.8), random.choice([1, 1, 1.3]), random.uniform(120, 160)
    )
    snr = random.uniform(15, 60) * (tesla / 3) ** 0.5
    measured = gradient_echoes(
        replace(session, shape=shape, zooms=zooms), (early, early + gap), snr, random
    )
    kind = f"{'spin' if spin_echo else 'gradient'} {tesla:g} T"
    case = Case(kind, tesla, [scan], [direction], [readout], *session.truth(motion), motion)
    return case, measured
