"""Seeded single scans, each with a T1w or T2w whose contrast is no function of the scan's."""

from __future__ import annotations

from dataclasses import replace

import nibabel as nb
import numpy as np
from nibabel.affines import from_matvec
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from . import phantoms
from .cases import Case
from .kspace import Protocol, Session, array_field
from .phantoms import Phantom, Tissue, soft, texture

# Grey matter, white matter, fluid, muscle and bone; then fat, and vessels and membranes.
CONTRASTS = {
    "T1w": (0.58, 0.9, 0.16, 0.45, 0.05, 1.5, 0.45),
    "T2w": (0.62, 0.42, 1.6, 0.22, 0.05, 0.9, 0.05),
}
# Neither of these shows in the anatomical image: grey matter that is rich in iron, and veins.
IRON = Tissue(0.8, 0.05, 0.04, 0.6)
VEIN = Tissue(0.5, 0.03, 0.02, 0.3)


def with_hidden_contrast(head: Phantom, random: Generator) -> Phantom:
    (grey, cortex), (white, fibres), (fluid, spaces), *rest = head.tissues
    shape = cortex.shape
    iron = np.clip(texture(shape, 5, random) - 0.7, 0, 1)
    veins = np.clip(texture(shape, 2, random) - 0.3, 0, 1)
    tissues = [
        (grey, cortex * (1 - iron)),
        (white, fibres * (1 + 0.08 * texture(shape, 3, random))),
        (fluid, spaces * (1 - veins)),
        *rest,
        (IRON, cortex * iron),
        (VEIN, spaces * veins),
    ]
    return replace(head, tissues=tissues)


def anatomical(
    head: Phantom, suffix: str, random: Generator, motion: tuple[float, ...]
) -> nb.Nifti1Image:
    """With fat in the scalp and the skull, its own bias field and noise, and a grid of its own."""
    shares, outside = [share for _, share in head.tissues], phantoms.template()[2]
    shape, contrast = outside.shape, CONTRASTS[suffix] * random.uniform(0.9, 1.1, 7)
    marrow = soft((outside > 3) & (outside < 5)) * np.clip(texture(shape, 6, random), 0, 0.7)
    fat = shares[3] * soft((outside < 11) | (texture(shape, 4, random) > 0.5)) + marrow
    vessels = shares[2] * np.clip(texture(shape, 1.5, random) - 0.5, 0, 1)
    shares[1:4] = (
        shares[1] * (1 + 0.04 * texture(shape, 4, random)),
        shares[2] - vessels,
        np.maximum(shares[3] - fat, 0),
    )
    parts = zip(contrast, [*shares, fat * head.body, vessels], strict=True)
    image = sum(np.float32(value) * share for value, share in parts)

    zooms = (random.uniform(1.1, 1.6),) * 3
    counts = tuple(round(mm / zooms[0]) for mm in (184, 232, 210))
    coil = (*random.normal(0, 0.2, 3), random.uniform(0, 0.8))
    grid = Session(head, counts, zooms, coil=coil)
    signal = grid.sample(np.asarray(image), motion=motion) * grid.sensitivity()
    real, imaginary = random.normal(0, random.uniform(0.015, 0.05), (2, *counts))
    return nb.Nifti1Image(np.float32(500 * np.hypot(signal + real, imaginary)), grid.affine)


def scan_with_anatomy(seed: int, distorted: bool = True) -> Case:
    """Its images are the scan and the anatomical one. Echo and weighting go by the seed."""
    random, spin_echo = np.random.default_rng([seed, 1]), seed % 2 == 0
    suffix = "T2w" if seed % 3 == 2 else "T1w"
    head = phantoms.head(random, random.uniform(0.9, 1.2), random.uniform(0.45, 1))
    voxel, height = random.uniform(2, 3.5), random.uniform(100, 150)
    zooms = voxel, voxel, voxel * random.choice([1, 1, 1.25])
    session = Session(
        with_hidden_contrast(head, random),
        tuple(round(mm / zoom) for mm, zoom in zip((204, 224, height), zooms, strict=True)),
        zooms,
        centre=(*random.normal(0, 1.5, 2), random.uniform(10, 22)),
        shim_order=random.choice([1, 2, 2]),
        coil=(*random.normal(0, 0.2, 3), random.uniform(0.1, 1.2)),
        pitch=random.uniform(-15, 15),
    )
    protocol = Protocol(
        spin_echo=spin_echo,
        echo_time=random.uniform(0.055, 0.1) if spin_echo else random.uniform(0.025, 0.035),
        sampled=random.choice([1, 0.75]) if spin_echo else 1,
        ghost=random.uniform(0, 0.04),
        snr=random.uniform(18, 60),
    )
    direction = str(random.choice(["j", "j-", "j", "j-", "i", "i-"]))
    readout = random.uniform(0.025, 0.065 if spin_echo else 0.05)
    # A readout so short distorts nothing, and still loses a gradient echo's signal.
    volume = session.scan(protocol, direction, readout if distorted else 1e-4, random)
    motion = (*random.normal(0, 2, 3), *random.normal(0, 2.5, 3))
    images = [nb.Nifti1Image(volume, session.affine), anatomical(head, suffix, random, motion)]
    field, region = session.truth()
    kind = f"{'spin' if spin_echo else 'gradient'} {suffix}"
    return Case(kind, 3.0, images, [direction], [readout], field * distorted, region, motion)


def with_harder_anatomy(case: Case, seed: int) -> Case:
    """Far from the scan's head, and with a receive array's field or as an MP2RAGE."""
    random, (scan, image) = np.random.default_rng([seed, 5]), case.images
    data, zooms = image.get_fdata(dtype=np.float32), image.header.get_zooms()
    if case.kind.endswith("T1w") and seed % 4 < 2:
        # The ratio of two inversions has no bias field, and is as bright in air as in tissue.
        second = np.clip(3 * (data / 450 - 0.1), 0, 1)
        noise = 0.04 * random.standard_normal((2, *data.shape, 2), np.float32).view(np.complex64)
        a, b = (data / 450 - 0.7) * second + noise[0, ..., 0], second + noise[1, ..., 0]
        data = 4095 * (0.5 + (a * b.conj()).real / (np.abs(a) ** 2 + np.abs(b) ** 2))
    else:
        data = data * array_field(data.shape, zooms, random)
    return replace(
        case, images=[scan, posed(nb.Nifti1Image(np.float32(data), image.affine), random)]
    )


def posed(image: nb.Nifti1Image, random: Generator) -> nb.Nifti1Image:
    """The same voxels, with the head up to 40° and 100 mm from where it was."""
    rotation, shift = (
        v / np.linalg.norm(v) * random.uniform(0.3, 1) for v in random.normal(size=(2, 3))
    )
    pose = from_matvec(Rotation.from_rotvec(40 * rotation, degrees=True).as_matrix(), 100 * shift)
    return nb.Nifti1Image(image.get_fdata(dtype=np.float32), pose @ image.affine)
