"""Echo-planar imaging in k-space. Pile-up, ringing and dropout arise from the spins' phases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial.transform import Rotation

from .magnet import FAT_PPM, HZ_PER_PPM_PER_TESLA, Array, dipole_ppm, shim
from .phantoms import Phantom, coordinates

STILL = (0.0,) * 6


@dataclass(frozen=True)
class Protocol:
    """Times are in seconds. ``sampled`` is the partial Fourier factor, and ``ghost`` in radians."""

    spin_echo: bool = True
    echo_time: float = 0.07
    sampled: float = 1.0
    ghost: float = 0.0
    snr: float = 40.0


@dataclass(frozen=True)
class Session:
    """A phantom in a magnet, and a field of view of ``shape`` voxels about ``centre``.

    ``coil`` has the coefficients of x, y, z and r² in the logarithm of the coil's sensitivity.
    The grid is tilted against the magnet by ``pitch`` degrees, as when slices follow the head.
    A motion is three rotations in degrees about the centre, then three translations in mm.
    """

    phantom: Phantom
    shape: tuple[int, ...]
    zooms: tuple[float, ...]
    centre: tuple[float, ...] = (0, 0, 0)
    tesla: float = 3.0
    shim_order: int = 2
    coil: tuple[float, ...] = (0, 0, 0, 0)
    pitch: float = 0.0

    @property
    def affine(self) -> Array:
        affine = np.diag([-self.zooms[0], *self.zooms[1:], 1])
        affine[:3, 3] = self.centre - affine[:3, :3] @ (np.array(self.shape) - 1) / 2
        return affine

    @property
    def magnet(self) -> Array:
        return Rotation.from_rotvec([self.pitch, 0, 0], degrees=True).apply([0, 0, 1])

    @cached_property
    def resting_ppm(self) -> tuple[Array, Array]:
        """The field of the phantom at rest, and the shim's share of it."""
        ppm = dipole_ppm(self.phantom.susceptibility, self.magnet)
        return ppm, shim(ppm, self.phantom.region, self.shim_order)

    def hertz(self, motion: tuple[float, ...] = STILL) -> Array:
        """On the phantom's grid. A rotation against the magnet changes the field itself."""
        ppm, shimmed = self.resting_ppm
        if any(motion[:2]):
            magnet = Rotation.from_rotvec(motion[:3], degrees=True).inv().apply(self.magnet)
            turned = dipole_ppm(self.phantom.susceptibility, magnet)
            # The scanner finds the centre frequency anew for each scan.
            ppm = turned - (turned - ppm)[self.phantom.region].mean()
        return (ppm - shimmed) * np.float32(self.tesla * HZ_PER_PPM_PER_TESLA)

    def sample(
        self, image: Array, parts: tuple[int, ...] = (1, 1, 1), motion: tuple[float, ...] = STILL
    ) -> Array:
        """One of the phantom's maps, with each voxel cut into ``parts``."""
        back = Rotation.from_rotvec(motion[:3], degrees=True).inv().as_matrix()
        steps = self.affine[:3, :3] / parts
        shape = np.multiply(self.shape, parts)
        first = back @ (-steps @ (shape - 1) / 2 - motion[3:]) + self.centre
        voxel = self.phantom.voxel
        offset = first / voxel + (np.array(image.shape) - 1) / 2
        matrix, values = back @ steps / voxel, image.astype(np.float32)
        return ndimage.affine_transform(
            values, matrix, offset, tuple(shape), order=1, mode="nearest"
        )

    def voxel_means(self, image: Array, motion: tuple[float, ...] = STILL) -> Array:
        fine = self.sample(image, (2, 2, 2), motion)
        return fine.reshape(self.shape[0], 2, self.shape[1], 2, -1, 2).mean(axis=(1, 3, 5))

    def truth(self, motion: tuple[float, ...] = STILL) -> tuple[Array, Array]:
        """Each voxel's field in Hz, as a mean over its flesh, and where to judge it."""
        flesh = self.phantom.body**4 + np.float32(1e-6)
        maps = self.hertz(motion) * flesh, flesh, self.phantom.region
        total, weight, region = (self.voxel_means(each, motion) for each in maps)
        return total / weight, region > 0.5

    def sensitivity(self) -> Array:
        radius = max(np.multiply(self.shape, self.zooms)) / 2
        lines = [
            (np.arange(size) - (size - 1) / 2) * zoom / radius
            for size, zoom in zip(self.shape, self.zooms, strict=True)
        ]
        x, y, z = np.meshgrid(*lines, indexing="ij", sparse=True)
        a, b, c, d = self.coil
        return np.exp(a * x + b * y + c * z + d * np.minimum(x**2 + y**2 + z**2, 1))

    def spins(self, protocol: Protocol) -> tuple[Array, Array, Array]:
        """The signal at the echo, and its rates of lasting and of reversible decay."""
        tissues = [tissue for tissue, _ in self.phantom.tissues]
        lasting = np.array([(self.tesla / 3) ** 0.5 / tissue.t2 for tissue in tissues])
        reversible = np.array([self.tesla / 3 / tissue.t2_prime for tissue in tissues])
        decay = lasting + reversible * (not protocol.spin_echo)
        signals = [tissue.density for tissue in tissues] * np.exp(-protocol.echo_time * decay)
        signal = self.phantom.total(signals)
        share = 1 / (signal + np.float32(1e-6))
        rates = [self.phantom.total(signals * rate) * share for rate in (lasting, reversible)]
        return signal, rates[0], rates[1]

    def scan(
        self,
        protocol: Protocol,
        direction: str,
        readout_time: float,
        random: Generator,
        motion: tuple[float, ...] = STILL,
        *,
        attenuation: Array | float = 1.0,
        eddy_field: Array | float = 0.0,
    ) -> Array:
        """A magnitude volume whose tissue is near 1000.

        ``attenuation`` of the signal and ``eddy_field`` in Hz are on the phantom's grid.
        """
        axis = "ijk".index(direction[0])
        # Spins abreast dephase in a gradient echo. In a spin echo they only sample the phantom.
        abreast = [1 + (zoom > 1.15 * self.phantom.voxel) for zoom in self.zooms]
        parts = tuple(
            3 if a == axis else count
            for a, count in enumerate(abreast if protocol.spin_echo else (2, 2, 3))
        )
        lines = self.shape[axis]

        def by_column(image: Array, pieces: tuple[int, ...]) -> Array:
            fine = self.sample(image, pieces, motion)
            cut = fine.reshape(np.ravel([self.shape, pieces], order="F"))
            others = [2 * a for a in range(3) if a != axis]
            order = *others, *(a + 1 for a in others), 2 * axis, 2 * axis + 1
            return cut.transpose(order).reshape(np.prod(self.shape) // lines, -1, 3 * lines)

        maps = self.spins(protocol)
        level = float(np.median(maps[0][self.phantom.region]))
        single_file = tuple(3 if a == axis else 1 for a in range(3))
        weighted, field = maps[0] * attenuation, self.hertz(motion) + eddy_field
        signal, hertz = (by_column(image, parts) for image in (weighted, field))
        lasting, reversible = (by_column(rate, single_file) for rate in maps[1:])
        spacing = readout_time / lines * (-1 if direction.endswith("-") else 1)
        echoes = echo_train(signal, hertz, lasting, reversible, spacing, protocol)
        if self.phantom.fat.any():
            fat = by_column(self.phantom.fat, single_file) * np.float32(level * signal.shape[1])
            shifted = hertz[:, :1] + np.float32(FAT_PPM * HZ_PER_PPM_PER_TESLA * self.tesla)
            echoes += echo_train(fat, shifted, 0 * fat, 0 * fat, spacing, protocol)
        numbers = np.fft.ifftshift(np.arange(lines) - lines // 2)
        acquired = numbers * np.sign(spacing) >= (0.5 - protocol.sampled) * lines
        echoes *= acquired * np.exp(1j * protocol.ghost * (1 - 2 * (numbers % 2)))

        plane = [size for a, size in enumerate(self.shape) if a != axis]
        image = np.moveaxis(np.fft.ifft(echoes).reshape(*plane, lines), -1, axis)
        image = image * self.sensitivity() / (level * np.prod(parts))
        real, imaginary = random.normal(0, 1 / protocol.snr, (2, *self.shape))
        return np.asarray(1000 * np.abs(image + real + 1j * imaginary), np.float32)


def echo_train(
    signal: Array,
    hertz: Array,
    lasting: Array,
    reversible: Array,
    spacing: float,
    protocol: Protocol,
) -> Array:
    """Each column's k-space lines, from arrays of (columns, spins abreast, three spins a voxel).

    Line ``l`` is read ``t = l·spacing`` from the echo, and is the sum over spins at ``y`` of
    ``signal · exp(−2πi(l·y/N + f·(TE + t))) · decay(t)``. A spin echo has no TE in that phase.
    """
    lines = signal.shape[-1] // 3
    position = ((np.arange(3 * lines) - 1) / 3 / lines).astype(np.float32)
    echoes = np.zeros((len(signal), lines), np.complex64)
    filled = np.flatnonzero(signal.max(axis=(1, 2)) > 0)

    def turned(cycles: Array) -> Array:
        angle = np.float32(2 * np.pi) * cycles
        return np.cos(angle) - np.complex64(1j) * np.sin(angle)

    for block in np.array_split(filled, len(filled) // 12 + 1):
        at_echo = signal[block] * turned(
            hertz[block] * (protocol.echo_time * (not protocol.spin_echo))
        )
        echoes[block, 0] = at_echo.sum(axis=(1, 2))
        for side, count in (1, (lines - 1) // 2), (-1, lines // 2):
            wait = side * spacing
            undone = abs(wait) if protocol.spin_echo else wait
            step = turned(side * position + hertz[block] * wait)
            step *= np.exp(-lasting[block] * wait - reversible[block] * undone)
            echoes[block[:, None], side * np.arange(1, count + 1)] = power_sums(
                at_echo.reshape(len(block), -1), step.reshape(len(block), -1), count
            )
    return echoes


def power_sums(weights: Array, bases: Array, count: int) -> Array:
    """``Σ weights · basesⁿ`` over the last axis, for n from 1 to ``count``.

    Each power is a short stride times a long one, which makes the sums a matrix product.
    """
    stride = int(np.ceil(np.sqrt(count)))
    short, long = np.empty((2, stride, *bases.shape), np.complex64)
    short[0], long[0] = bases, weights
    for power in range(1, stride):
        np.multiply(short[power - 1], bases, out=short[power])
    for power in range(1, stride):
        np.multiply(long[power - 1], short[-1], out=long[power])
    return (long.transpose(1, 0, 2) @ short.transpose(1, 2, 0)).reshape(len(bases), -1)[:, :count]


def with_noise(volume: Array, sigma: float, random: Generator) -> Array:
    """The magnitude of a real image with complex noise."""
    real, imaginary = sigma * random.standard_normal((2, *volume.shape), np.float32)
    return np.hypot(volume + real, imaginary).astype(np.float32)


def array_field(shape: tuple[int, ...], zooms: tuple[float, ...], random: Generator) -> Array:
    """The combined sensitivity of loops around the head: about 1 in its middle, 2 at its rim."""
    x, y, z = coordinates(shape, 1)
    ways = random.normal(size=(16, 3)) + np.array([0, -0.4, 0.5])
    loops = 135 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    a, b, c = zooms
    squares = ((x * a - u) ** 2 + (y * b - v) ** 2 + (z * c - w) ** 2 for u, v, w in loops)
    field = np.sqrt(sum((square + 75**2) ** -3.0 for square in squares))
    return np.asarray(field / field[tuple(n // 2 for n in shape)], np.float32)
