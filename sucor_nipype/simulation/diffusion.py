"""Seeded diffusion series, with head motion, eddy currents and slices that lose their signal."""

from __future__ import annotations

from dataclasses import dataclass, replace

import nibabel as nb
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from . import phantoms
from .kspace import Protocol, Session, with_noise
from .magnet import Array
from .phantoms import Phantom, coordinates, soft, texture

TABLES = ("shell", "shells", "half", "twelve", "grid", "late_b0", "traces", "three")
KINDS = ("coarse", "fine", "slab", "small", "nonlinear", "high_b")
READOUT_TIME, MULTIBAND = 0.05, 2
# In mm²/s: grey matter, fluid, muscle and bone; then along and across a fibre.
GREY, FLUID, MUSCLE, BONE, ALONG, ACROSS = 0.8e-3, 3e-3, 1.4e-3, 1e-3, 1.7e-3, 0.3e-3


@dataclass(frozen=True)
class SimulatedDwi:
    """A series, a ``reverse`` b=0 of the head at rest, and the truth. Directions are in the world.

    ``motions`` (volumes, 4, 4) take the resting head to each volume's. ``eddy`` has the forms whose
    value at a world point ``p`` is ``[p, 1] Q [p, 1]`` Hz, and ``losses`` each slice's lost share.
    """

    series: nb.Nifti1Image
    direction: str
    bvals: Array
    gradients: Array
    reverse: nb.Nifti1Image
    brain: Array
    motions: Array
    eddy: Array
    losses: Array

    @property
    def bvecs(self) -> Array:
        """As in a bvec file. The grid's first axis points left."""
        return (self.gradients * [-1, 1, 1]).T

    @property
    def metadata(self) -> dict[str, object]:
        return {
            "PhaseEncodingDirection": self.direction,
            "TotalReadoutTime": READOUT_TIME,
            "MultibandAccelerationFactor": MULTIBAND,
        }

    def scaled(self, factor: float) -> SimulatedDwi:
        """The same voxels, of a head of another size."""
        scale = np.diag([factor] * 3 + [1])
        back = np.linalg.inv(scale)
        series, reverse = (
            nb.Nifti1Image(image.dataobj, scale @ image.affine)
            for image in (self.series, self.reverse)
        )
        motions, eddy = scale @ self.motions @ back, back @ self.eddy @ back
        return replace(self, series=series, reverse=reverse, motions=motions, eddy=eddy)

    def error_mm(self, motions: Array | None = None, eddy: Array | None = None) -> Array:
        """Each volume's mean displacement in the brain, after a correction by these, or by none."""
        affine, axis = self.series.affine, "ijk".index(self.direction[0])
        voxels = np.argwhere(self.brain)[::7]
        points = affine @ np.c_[voxels, np.ones(len(voxels))].T
        shift = affine[:, axis, None] * READOUT_TIME * (-1 if self.direction[1:] else 1)

        def arrivals(motions: Array, forms: Array) -> Array:
            moved = motions @ points
            return moved + shift * (moved * (forms @ moved)).sum(axis=1, keepdims=True)

        found = arrivals(
            np.eye(4)[None] if motions is None else motions, 0 * self.eddy if eddy is None else eddy
        )
        return np.linalg.norm(found - arrivals(self.motions, self.eddy), axis=1).mean(axis=1)


def opposite(direction: str) -> str:
    return direction[0] if direction.endswith("-") else f"{direction}-"


def half_sphere(count: int, random: Generator) -> Array:
    """Evenly spread directions on a Fibonacci spiral, about a random pole and in random order."""
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    return Rotation.from_quat(random.normal(size=4)).apply(random.permutation(points))


def gradient_table(kind: str, random: Generator) -> tuple[Array, Array]:
    """The b-values, and (volumes, 3) directions."""
    count = {"shell": 24, "shells": 30, "grid": 30, "twelve": 12, "three": 3}.get(kind, 18)
    directions, bvals = half_sphere(count, random), np.full(count, random.choice([700, 1000, 2000]))
    if kind != "half":
        directions *= random.choice([-1, 1], (count, 1))
    if kind == "shells":
        bvals = random.permutation(np.resize([1000, 2500], count))
    if kind == "grid":
        bvals = random.uniform(200, 3000, count).round()
    if kind == "high_b":
        bvals = np.sort(np.resize([1000, random.choice([5000, 10000])], count))
    if kind == "three":
        directions = np.eye(3)
    if kind == "traces":
        bvals, directions = np.r_[bvals, bvals[0]], np.r_[directions, np.zeros((1, 3))]
    places = {"late_b0": [5, 18], "shell": [0, 12], "shells": [0, 10, 20]}.get(kind, [0])
    return np.insert(bvals, places, 0).astype(float), np.insert(directions, places, 0, axis=0)


def halved(head: Phantom) -> Phantom:
    """On a grid of twice the voxel size, which makes a long series quick to scan."""

    def means(image: Array) -> Array:
        blocks = [count for size in image.shape for count in (size // 2, 2)]
        return image.astype(np.float32).reshape(blocks).mean(axis=(1, 3, 5))

    tissues = [(tissue, means(share)) for tissue, share in head.tissues]
    return Phantom(
        tissues, means(head.body), means(head.fat), means(head.region) > 0.5, 2 * head.voxel
    )


class DiffusionSession:
    """A head with two crossing fibres in its white matter, in a scanner with eddy currents.

    ``eddy_mm`` is the typical displacement at b=1000, by each of the shift, shears and scaling.
    A slab has so many ``slices``. ``nonlinear`` is the size of a further field, against the
    linear one, that is the same for all directions.
    """

    def __init__(
        self,
        seed: int,
        eddy_mm: float = 0.7,
        voxel: float = 3.2,
        slices: int | None = None,
        nonlinear: float = 0.0,
    ) -> None:
        self.random = random = np.random.default_rng([seed, 3])
        self.head = head = phantoms.head(random, recovery=random.uniform(0.5, 1))
        head = halved(head) if voxel > 1.5 * head.voxel else head
        shape = tuple(2 * round(mm / voxel / 2) for mm in (184, 224, random.uniform(120, 150)))
        coil = (*random.normal(0, 0.15, 3), random.uniform(0.1, 0.7))
        shape, height = ((*shape[:2], slices), random.uniform(-10, 40)) if slices else (shape, 12)
        self.session = Session(head, shape, (voxel,) * 3, (0, 0, height), coil=coil)
        self.snr, grid = random.uniform(25, 60), head.body.shape
        # Fibres run along the white matter's surface, and bend.
        normal = np.array(np.gradient(soft(head.tissues[1][1], 2)))
        bends = np.array([texture(grid, 4, random) for _ in range(6)]).reshape(2, 3, *grid)
        fibres = np.cross(normal + 0.02 * bends[::-1], bends, axis=1)
        self.fibres = fibres / (np.linalg.norm(fibres, axis=1, keepdims=True) + np.float32(1e-9))
        self.crossing = np.clip(0.25 + 0.2 * texture(grid, 3, random), 0, 0.5)
        # Each gradient axis has a field of its own, as a quadratic form in units of 70 mm.
        forms = random.normal(size=(3, 4, 4)) * np.outer(*np.array([[0.3, 0.3, 0.3, 1]] * 2))
        forms[:, :3, 3] *= 5
        scale = np.array([1 / 70] * 3 + [1])
        forms = (forms + forms.swapaxes(1, 2)) / 2 * np.outer(scale, scale)
        self.forms = forms * eddy_mm / (READOUT_TIME * voxel)
        self.nonlinear = nonlinear

    def attenuation(self, bval: float, gradient: Array) -> Array:
        tissues = self.session.phantom.tissues
        squares = np.square(np.tensordot(gradient.astype(np.float32), self.fibres, (0, 1)))
        squares = squares if gradient.any() else squares + np.float32(1 / 3)
        first, second = np.exp(np.float32(-bval) * (ACROSS + (ALONG - ACROSS) * squares))
        grey, *others = np.exp(-bval * np.array([GREY, FLUID, MUSCLE, BONE], np.float32))
        kept = (
            grey * (0.9 + 0.1 * first / first.mean()),
            first + self.crossing * (second - first),
            *others,
        )
        signals = [t.density * np.exp(-0.08 / t.t2) * share for t, share in tissues]
        total = sum(signal * share for signal, share in zip(signals, kept, strict=True))
        return np.asarray(total / (sum(signals) + 1e-6), np.float32)

    def head_motion(self, count: int, restless: float) -> Array:
        """Drift, tremor and jerks, in degrees and mm."""
        sizes = np.where(self.random.random((count, 1)) < 0.12, 0.7, 0.08) * restless
        return np.cumsum(self.random.normal(size=(count, 6)) * sizes, axis=0)

    def matrix(self, pose: Array) -> Array:
        """A motion of `Session`'s as a map of world points."""
        rotation, centre = (
            Rotation.from_rotvec(pose[:3], degrees=True).as_matrix(),
            self.session.centre,
        )
        return np.asarray(nb.affines.from_matvec(rotation, pose[3:] + centre - rotation @ centre))

    def scan(
        self, protocol: Protocol, direction: str, pose: Array, attenuation: Array, eddy: Array
    ) -> Array:
        """One volume. ``eddy`` is a quadratic form of the scanner's coordinates, in Hz."""
        x, y, z = coordinates(self.session.phantom.body.shape, self.session.phantom.voxel)
        points = np.array(np.broadcast_arrays(x, y, z, np.float32(1)))
        form = (self.matrix(pose).T @ eddy @ self.matrix(pose)).astype(np.float32)
        hertz = (points * np.tensordot(form, points, 1)).sum(axis=0)
        setting = protocol, direction, READOUT_TIME, self.random, tuple(pose)
        return self.session.scan(*setting, attenuation=attenuation, eddy_field=hertz)

    def acquire(
        self,
        table: tuple[Array, Array],
        direction: str = "j-",
        restless: float = 1.0,
        dropouts: int = 0,
        offset: float = 0.0,
    ) -> SimulatedDwi:
        """One series. ``offset`` is how far its first b=0 is from rest, in degrees and mm."""
        (bvals, gradients), session, random = table, self.session, self.random
        poses = self.head_motion(len(bvals), restless)
        poses += offset * random.normal(size=6) - poses[bvals.argmin()]
        motions = np.array([*map(self.matrix, poses)])
        # They are not quite linear in the gradient, and remember the volume before.
        drive = gradients * np.sqrt(bvals / 1000)[:, None]
        drive = drive * random.normal(1, 0.07, drive.shape) + 0.08 * np.r_[[[0] * 3], drive[:-1]]
        eddy = np.tensordot(drive * gradients.any(axis=1, keepdims=True), self.forms, 1)
        # One gradient is played whatever the direction, and concomitant fields grow with b.
        shared = np.tensordot(np.c_[bvals > 0, bvals / 2000], self.forms[:2], 1)
        eddy += self.nonlinear * shared * (bvals > 0)[:, None, None]
        slices = session.shape[2]
        losses = np.zeros((len(bvals), slices // MULTIBAND))
        spoilt = random.choice(np.flatnonzero(gradients.any(axis=1)), dropouts)
        losses[spoilt, random.integers(0, losses.shape[1], dropouts)] = random.uniform(
            0.2, 0.9, dropouts
        )
        losses = np.tile(losses, MULTIBAND)
        protocol, volumes = Protocol(echo_time=0.08, snr=np.inf), []
        for index, motion in enumerate(motions):
            attenuation = self.attenuation(bvals[index], gradients[index] @ motion[:3, :3])
            clean = self.scan(protocol, direction, poses[index], attenuation, eddy[index])
            volumes.append(with_noise(clean * (1 - losses[index]), 1000 / self.snr, random))
        other = session.scan(
            replace(protocol, snr=self.snr), opposite(direction), READOUT_TIME, random
        )
        series, reverse = (
            nb.Nifti1Image(d, session.affine) for d in (np.stack(volumes, -1), other)
        )
        brain = session.truth()[1]
        return SimulatedDwi(
            series, direction, bvals, gradients, reverse, brain, motions, eddy, losses
        )


def diffusion_series(seed: int, kind: str | None = None, still: bool = False) -> SimulatedDwi:
    """The series for a seed, of one of `TABLES` or `KINDS`.

    Unless its kind names one, successive seeds go through the tables.
    """
    random = np.random.default_rng([seed, 4])
    name = kind if kind in (*TABLES, "high_b") else TABLES[seed % len(TABLES)]
    table = gradient_table(name, random)
    eddy_mm, restless = (0, 0) if still else (random.uniform(0.2, 1.1), random.uniform(0.4, 2.2))
    direction = str(random.choice(["j", "j-", "j-", "i"]))
    voxels = {"coarse": (4, 6), "fine": (1.2, 2), "small": (3, 4.5)}.get(kind or "", (2.8, 3.5))
    voxel = random.uniform(*voxels)
    slices = MULTIBAND * int(random.integers(3, 8)) if kind == "slab" else None
    slices = 24 if kind == "fine" else slices
    scanner = DiffusionSession(seed, eddy_mm, voxel, slices, 0.6 if kind == "nonlinear" else 0)
    series = scanner.acquire(table, direction, restless, round(restless * len(table[0]) / 6))
    return series.scaled(random.uniform(0.4, 0.65)) if kind == "small" else series
