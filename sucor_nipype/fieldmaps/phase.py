"""From a gradient-echo map to a field: unwrapped, smoothed, and filled in where it is dark."""

from __future__ import annotations

import numpy as np

from ..core.solvers import conjugate_gradients
from ..core.space.grid import WorkingGrid
from ..core.space.image import EpiImage, Image
from ..core.space.separable import blur, cosine_matrix, transform, transposed
from ..core.space.stencil import Stencil
from ..core.space.types import Array
from ..core.tissue.bias import bias_corrected, bias_field
from ..core.tissue.masking import brain_mask
from ..core.tissue.morphology import large_parts
from ..core.tissue.statistics import diameter, median, robust_scale
from ..errors import SucorError
from ..io.phase import UNDISTORTED, GradientEchoMap
from .solution import FieldFit, Member, PhaseFit, Solution

CYCLE = np.float32(2 * np.pi)
# Lengths are shares of the object, and magnitudes of its tissue. All were chosen on simulations.
FINEST_VOXEL, UNIT = 1 / 110, 1 / 60
# Brighter voxels are unwrapped. Darker ones, down to the noise, take the cycle nearest to the fit.
SOLID, NOISE_FLOOR = 0.35, 0.1
# The penalty on the Laplacian, against a voxel of tissue: at the brain's edge, and deep within it.
EDGE_STIFFNESS, DEEP_STIFFNESS = 0.015, 1.5
# A trace of a penalty on the slope, which levels the field off far from the brain.
TENSION = 0.02
ROUNDS, ITERATIONS = 3, 20
# In radians. Pure noise leaves over 1, and a poor map under 0.3.
MAX_NOISE = 0.6


def solve_phase(source: GradientEchoMap) -> Solution:
    """Estimate the field on a gradient-echo map's own grid.

    Parameters
    ----------
    source
        In any of the BIDS forms.

    Returns
    -------
    Solution
        The field's median in the brain is 0, since a scanner centres its frequency anew for each
        scan. What is left of that constant is found with each run's position.

    References
    ----------
    Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar images from B0
    field variations. Magn Reson Med 34, 65-73.
    """
    measured, scan = source.read(), source.scan
    volume = EpiImage(measured.magnitude, scan.series.affine, UNDISTORTED)
    size, grid = diameter(volume), WorkingGrid([volume])
    signal = np.nan_to_num(measured.magnitude * np.exp(np.complex64(1j) * measured.radians))
    real, imaginary, magnitude = (
        Image(grid.arrange(part), grid.affine).shrunk(FINEST_VOXEL * size)
        for part in (signal.real, signal.imag, np.abs(signal))
    )
    radians, brain = np.arctan2(imaginary.data, real.data), brain_mask(magnitude, size)
    brightness = bias_corrected(magnitude, size).data.clip(0, 1)
    smooth, weight = fit_phase(radians, brightness, brain, magnitude.zooms / size)
    residual, offset = wrapped(radians - smooth), median(smooth[brain])
    if (noise := robust_scale(residual[brain])) > MAX_NOISE:
        remedy = "Check that it is this acquisition's phase, and how its coils were combined"
        raise SucorError(scan.series.name, "holds only noise where the head is", remedy)

    def restored(data: Array) -> Array:
        image = Image(np.asarray(data, np.float32), magnitude.affine)
        return grid.restore(image.on_grid(grid.affine, grid.shape))

    hz_per_radian = np.float32(measured.hz_per_cycle / CYCLE)
    field = restored((smooth - np.float32(offset)) * hz_per_radian)
    quality = PhaseFit(
        measured=wrapped(np.nan_to_num(measured.radians) - np.float32(offset)) * hz_per_radian,
        weight=restored(weight),
        noise_hz=noise * float(hz_per_radian),
        hz_per_cycle=measured.hz_per_cycle,
        mm_per_hz=source.mm_per_hz,
    )
    fit = FieldFit(
        field, [np.eye(4)], (0, 0), size, DEEP_STIFFNESS, True, field, 0 * field, phase=quality
    )
    member = Member(0, 0, np.eye(4), used=True)
    return Solution([scan], [None], [volume], [scan.name], [member], fit, [], [(0, "")])


def wrapped(radians: Array) -> Array:
    return radians - CYCLE * np.rint(radians / CYCLE)


def unwrapped(radians: Array, region: Array) -> tuple[Array, Array]:
    """The phase in a region's largest piece, and that piece. Others would be any cycles apart.

    References
    ----------
    Abdul-Rahman HS, et al. (2007). Fast and robust three-dimensional best path phase unwrapping
    algorithm. Appl Opt 46, 6623-6635.
    """
    from skimage.restoration import unwrap_phase  # late: it is slow to load

    piece = large_parts(region, region, 0.999)
    # The library takes the voxels on its array's faces in a random order.
    padded = np.ma.array(np.pad(radians, 1), mask=~np.pad(piece, 1))
    return np.asarray(unwrap_phase(padded, rng=0).filled(0)[1:-1, 1:-1, 1:-1], "f4"), piece


def fit_phase(radians: Array, brightness: Array, brain: Array, zooms: Array) -> tuple[Array, Array]:
    """A smooth, unwrapped phase everywhere, by iteratively reweighted least squares.

    Parameters
    ----------
    radians, brightness, brain : 3D arrays
        The wrapped phase, the magnitude from 0 to 1, and a mask.
    zooms
        As shares of the object.

    Returns
    -------
    smooth, weight : 3D arrays
        The fit in radians, and how much each voxel counted, from 0 to 1.
    """
    values, solid = unwrapped(radians, brain & (brightness > SOLID))
    smooth = np.full_like(values, median(values[solid]) if solid.any() else 0)
    for sigma in 1 / 8, 1 / 24, 1 / 72:
        smooth += bias_field(values - smooth, solid, sigma / zooms, 0.02)
    share = blur(brain.astype(np.float32), UNIT / zooms)
    # The scalp is left out, since its fat has a frequency of its own.
    precision = (np.square(brightness) - np.float32(NOISE_FLOOR**2)).clip(0) * (
        brain | (share > 0.1)
    )
    prior = HarmonicPrior(share, zooms)
    residual, weight = values - smooth, precision * solid
    for _ in range(ROUNDS):
        smooth = smooth + prior.step(smooth, residual, weight)
        residual = wrapped(radians - smooth)
        weight = precision / np.square(1 + np.square(residual / 3))
    return smooth, weight


class HarmonicPrior:
    """A penalty on the Laplacian, which is 0 away from the field's sources at tissue's edge.

    So it takes out noise deep in the brain without flattening anything, and carries a steep field
    on into the dark rim. `refinement.prior` is its like for a field on a spline's nodes.

    References
    ----------
    Li L, Leigh JS (2001). High-precision mapping of the magnetic field utilizing the harmonic
    function mean value property. J Magn Reson 148, 442-448.
    """

    def __init__(self, share: Array, zooms: Array) -> None:
        differences = [
            np.diff(np.eye(n), axis=0) * UNIT / zoom
            for n, zoom in zip(share.shape, zooms, strict=True)
        ]
        self.closed = Stencil([each.T @ each for each in differences])
        # The field runs on past a slab's faces, where its Laplacian is therefore unknown.
        inner = [np.pad(np.ones(max(n - 2, 0)), 1)[:n, None] for n in share.shape]
        self.laplacian = Stencil([k * (d.T @ d) for k, d in zip(inner, differences, strict=True)])
        depth = np.square((2 * share - 1).clip(0, 1))
        depth *= inner[0][..., None] * inner[1] * inner[2].T
        self.stiffness = EDGE_STIFFNESS * (DEEP_STIFFNESS / EDGE_STIFFNESS) ** depth
        self.modes = [*map(cosine_matrix, share.shape)]
        x, y, z = (
            np.square(each @ modes.T).sum(axis=0, dtype=np.float32)
            for each, modes in zip(differences, self.modes, strict=True)
        )
        squares, self.usual = (
            x[:, None, None] + y[:, None] + z,
            (EDGE_STIFFNESS * DEEP_STIFFNESS) ** 0.5,
        )
        self.inverse = 1 / (0.1 + self.usual * squares * (squares + TENSION))

    def gradient(self, field: Array) -> Array:
        bending = self.laplacian(self.stiffness * self.laplacian(field), transposed=True)
        return bending + np.float32(EDGE_STIFFNESS * TENSION) * self.closed(field)

    def step(self, field: Array, residual: Array, weight: Array) -> Array:
        """The change that minimises the weighted squares of the residual, plus the penalty."""
        # The preconditioner is the inverse for even weights, scaled to each voxel's own.
        scale = np.sqrt((0.1 + 10 * self.usual) / (blur(weight, [1, 1, 1]) + 10 * self.stiffness))

        def precondition(values: Array) -> Array:
            spectrum = self.inverse * transform(self.modes, scale * values)
            return scale * transform(transposed(self.modes), spectrum)

        descent = weight * residual - self.gradient(field)
        return conjugate_gradients(
            lambda change: weight * change + self.gradient(change),
            precondition,
            descent,
            ITERATIONS,
            0.01,
        )
