"""Seeded things to scan: a head, a rodent's head, a spinal canal and a flask.

The head is built around the ICBM 152 nonlinear symmetric atlas 2009a that ships with nilearn,
copyright 1993-2009 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological Institute,
McGill University.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from .atlas import atlas_image
from .magnet import AIR_PPM, Array


class Tissue(NamedTuple):
    """Proton density, T2 and T2′ in seconds at 3 T, brightness in a T1w, and ppm against water."""

    density: float
    t2: float
    t2_prime: float
    t1w: float
    ppm: float = 0.0


GREY = Tissue(0.85, 0.09, 0.13, 0.6, 0.01)
WHITE = Tissue(0.7, 0.068, 0.15, 0.9, -0.02)
FLUID = Tissue(0.95, 0.8, 0.4, 0.15)
MUSCLE = Tissue(0.55, 0.038, 0.06, 0.45)
BONE = Tissue(0.03, 0.03, 0.01, 0.05, -1.2)

# Centres and radii in MNI millimetres: the sinuses, the nose and throat, and the ears.
CAVITIES = (
    ((0, 14, -44), (13, 14, 11)),
    ((0, 48, -42), (11, 24, 14)),
    ((0, 76, -20), (17, 6, 11)),
    ((0, 25, -72), (12, 45, 9)),
    ((25, 48, -66), (12, 15, 13)),
    ((-25, 48, -66), (12, 15, 13)),
    ((55, -24, -44), (19, 11, 9)),
    ((-55, -24, -44), (19, 11, 9)),
)


@dataclass(frozen=True)
class Phantom:
    """Shares of tissue on a grid of ``voxel`` mm whose middle is the world's origin.

    ``region`` is what a study would look at, and ``fat`` the signal that suppression left.
    """

    tissues: list[tuple[Tissue, Array]]
    body: Array
    fat: Array
    region: Array
    voxel: float

    def total(self, values: Sequence[float]) -> Array:
        """The map of a quantity that has one value for each tissue."""
        shares = (share for _, share in self.tissues)
        terms = (np.float32(value) * share for value, share in zip(values, shares, strict=True))
        return sum(terms, next(terms))

    @property
    def susceptibility(self) -> Array:
        return self.total([tissue.ppm for tissue, _ in self.tissues]) - AIR_PPM * self.body


def soft(shape: Array, sigma: float = 0.6) -> Array:
    return ndimage.gaussian_filter(shape.astype(np.float32), sigma)


def texture(shape: Sequence[int], sigma: float, random: Generator) -> Array:
    """Smooth noise of unit variance."""
    noise = soft(random.standard_normal(shape, np.float32), sigma)
    return noise / noise.std()


def coordinates(shape: Sequence[int], voxel: float) -> list[Array]:
    lines = [(np.arange(size, dtype=np.float32) - (size - 1) / 2) * voxel for size in shape]
    return list(np.meshgrid(*lines, indexing="ij", sparse=True))


def ellipsoid(world: Sequence[Array], centre: Sequence[float], radii: Sequence[float]) -> Array:
    x, y, z = (((w - c) / r) ** 2 for w, c, r in zip(world, centre, radii, strict=True))
    return x + y + z < 1


def pockets(
    world: Sequence[Array], places: Sequence[Sequence[Sequence[float]]], random: Generator
) -> Array:
    """Air cavities, each a little larger or smaller than given, and a little out of place."""
    air = np.zeros(np.broadcast_shapes(*(w.shape for w in world)), bool)
    for centre, radii in places:
        moved = centre + 0.15 * min(radii) * random.normal(size=3)
        air |= ellipsoid(world, moved.tolist(), (radii * random.uniform(0.75, 1.25, 3)).tolist())
    return air


@cache
def template() -> tuple[Array, Array, Array]:
    """Grey matter, white matter and the distance in mm from the brain, in voxels of 1.5 mm."""
    images = atlas_image("gm"), atlas_image("wm")
    shape = (128, 160, 150)
    corner = np.array([0, -16, -8]) - 1.5 * (np.array(shape) - 1) / 2 - images[0].affine[:3, 3]
    grey, white = (
        ndimage.affine_transform(i.get_fdata(dtype=np.float32), [1.5] * 3, corner, shape, order=1)
        for i in images
    )
    brain = ndimage.binary_fill_holes(soft(grey + white, 2) > 0.4)
    return grey, white, 1.5 * ndimage.distance_transform_edt(~brain).astype(np.float32)


def head(random: Generator, airiness: float = 1.0, recovery: float = 1.0) -> Phantom:
    """``airiness`` scales the sinuses and the ears, and with them the field.

    ``recovery`` is the share of the fluid's signal that a short repetition time leaves.
    """
    cavities = [(centre, np.multiply(radii, airiness).tolist()) for centre, radii in CAVITIES]
    grey, white, outside = template()
    x, y, z = coordinates(grey.shape, 1.5)
    mni = x, y - 16, z - 8
    brain, detail = outside == 0, texture(grey.shape, 1.2, random)
    # The template is an average of many heads, so one head's sharp folds are put back.
    solid = np.clip(2.2 * (grey + white + 0.09 * detail) - 1.1, 0, 1) * soft(brain)
    inner = np.clip(0.5 + 2 * (white - grey - 0.15 * detail), 0, 1)
    eyes = ellipsoid((abs(x), *mni[1:]), (33, 60, -38), (12, 12, 12)) & (outside > 4)
    flesh = (
        (outside < 12)
        | ellipsoid(mni, (0, 15, -60), (72, 76, 70))
        | ellipsoid(mni, (0, -30, -110), (62, 68, 110))
    )
    body = flesh & ~(pockets(mni, cavities, random) & (outside > random.uniform(2, 5)))
    muscle = body & (outside > 6) & ~eyes
    fluid = FLUID._replace(density=FLUID.density * recovery)
    tissues = [
        (GREY, solid * (1 - inner)),
        (WHITE, solid * inner),
        (fluid, np.clip(soft((outside < 1.6) | eyes) - solid, 0, 1)),
        (MUSCLE, soft(muscle) * np.clip(random.uniform(0.4, 1) + 0.3 * detail, 0, 2)),
        (BONE, soft(body & (outside >= 1.6) & (outside <= 6))),
    ]
    fat = soft(muscle & (soft(flesh, 2) < 0.9)) * np.float32(random.uniform(0, 0.08))
    return Phantom(tissues, soft(body), fat, brain, 1.5 * random.uniform(0.88, 1.02))


def rodent(random: Generator) -> Phantom:
    """A small brain under a thin scalp, beside the large air spaces of the ears."""
    shape, voxel = (112, 96, 128), 0.25
    world = coordinates(shape, voxel)
    brain = ellipsoid(world, (0, 3, 0), (7.5, 5, 12))
    skull = ellipsoid(world, (0, 3, 0), (8.1, 5.6, 12.6))
    flesh = ellipsoid(world, (0, -0.5, -4), (12.5, 10.6, 19.5))
    ears = [((side * 7.5, -4, -4), (3, 2, 2.5)) for side in (-1, 1)]
    body = flesh & ~(pockets(world, [*ears, ((0, -6, 0), (1.3, 1.1, 20))], random) & ~skull)
    bands, inside = texture(shape, 3, random), soft(brain)
    fluid, white = soft(brain & (bands > 1.8)), soft(brain & (abs(bands) < 0.25))
    tissues = [
        (GREY, np.clip(inside - fluid - white, 0, 1) * (1 + 0.04 * texture(shape, 1.2, random))),
        (WHITE, 0.85 * white),
        (FLUID, fluid),
        (MUSCLE, soft(body & ~skull) * np.clip(1.2 + 0.3 * texture(shape, 2, random), 0, 2)),
        (BONE._replace(ppm=-0.4), soft(skull & ~brain)),
    ]
    return Phantom(tissues, soft(body, 1), np.zeros(shape, np.float32), brain, voxel)


def spine(random: Generator) -> Phantom:
    """A cord in its canal: a tube, whose field ripples with the vertebrae."""
    shape, voxel = (112, 128, 120), 1.0
    x, y, z = world = coordinates(shape, voxel)
    y = y - np.float32(random.uniform(-6, 6)) * np.cos(z / 35)
    canal = (x / 10) ** 2 + (y / 8) ** 2 < 1
    cord = (x / 6) ** 2 + (y / 4.2) ** 2 < 1
    level = np.sin(z * np.float32(2 * np.pi / random.uniform(15, 21)))
    column = (x / 13) ** 2 + ((y - 19) / 9) ** 2 < 1
    bone = (column & (level > -0.6)) | ((abs(x) < 6) & (y < -9) & (y > -28) & (level > 0.3))
    lungs = [((side * 30, 12, -62), (20, 26, 22)) for side in (-1, 1)]
    air = pockets(world, [*lungs, ((0, 42, 0), (8, 7, 90))], random)
    body = ((x / 52) ** 2 + (world[1] / 58) ** 2 < 1) & ~(air & ~canal)
    grain = np.clip(1 + 0.35 * texture(shape, 2, random), 0, 2)
    tissues = [
        (WHITE, soft(cord)),
        (FLUID, soft(canal & ~cord)),
        (GREY, soft(column & ~bone)),
        (MUSCLE, soft(body & ~canal & ~column & ~bone) * grain),
        (BONE._replace(density=0.2), soft(bone, 1)),
    ]
    region = (x / 14) ** 2 + (y / 14) ** 2 < 1
    return Phantom(tissues, soft(body, 1), np.zeros(shape, np.float32), region, voxel)


def flask(random: Generator) -> Phantom:
    """Even liquid or gel with a bubble, in a ball or a bottle, with or without solid rods."""
    shape, voxel = (128, 128, 128), 1.6
    x, y, z = world = coordinates(shape, voxel)
    radius = random.uniform(62, 84)
    if random.random() < 0.5:
        vessel = ellipsoid(world, (0, 0, 0), [radius] * 3) | ((x**2 + y**2 < 200) & (z > 0))
    else:
        vessel = (x**2 + y**2 < (0.85 * radius) ** 2) & (abs(z) < radius)
    vessel &= z < 96
    bubble = pockets(world, [((0, 0.9 * radius, 0), (16, 9, 16))], random)
    # The wall holds no signal, and its susceptibility is close to that of water.
    body = ndimage.binary_dilation(vessel, iterations=4) & ~bubble
    liquid = vessel & ~ndimage.binary_dilation(bubble, iterations=2)
    rods = np.zeros(shape, bool)
    for a, b in random.uniform(-40, 40, (random.choice([0, 8]), 2)):
        rods |= ((x - a) ** 2 + (y - b) ** 2 < 12) & (abs(z) < 45)
    tissue = Tissue(0.8, random.choice([0.05, 0.08, 0.4]), 0.5, 0.7)
    signal = soft(liquid & ~rods) * (1 + 0.01 * texture(shape, 1.5, random))
    region = ndimage.binary_erosion(liquid)
    return Phantom([(tissue, signal)], soft(body, 1), np.zeros(shape, np.float32), region, voxel)
