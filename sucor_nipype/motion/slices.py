"""Slice-to-volume registration: the head's pose at each excitation of one volume."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.registration.rigid import motion_jacobian
from ..core.space.columns import slope, steepness
from ..core.space.image import EpiGrid, Image
from ..core.space.rigid import centre_of, rigid_about, rigid_parameters
from ..core.space.sampling import Interpolator, sample_all
from ..core.space.separable import blur, gaussian_matrix, interpolation_matrix, transform
from ..core.space.types import Array
from ..core.tissue.statistics import robust_scale, tissue_level

# Within the slices: the smoothing in 64ths of the object, the points, and the most steps.
COARSE, FINE = (1.8, 3_000, 8), (0.7, 8_000, 4)
# The pose is piecewise linear in time, between so many knots.
MAX_KNOTS = 16
# In robust scales, the residual that has half the weight; and the displacement's slope that has.
OUTLIER_ONSET, STEEP = 2.5, 0.15
# Neighbouring points share their errors, so this many count as one.
OVERDISPERSION = 1.5
# As shares of the object's radius: the head's usual step from knot to knot, which follows Student's
# t with so many degrees of freedom; and how far a knot may lie from the volume's rigid pose.
USUAL_STEP, STEP_FREEDOM, MAX_OFFSET = 0.001, 1.0, 0.05
# A volume is torn if its poses leave the rigid one by this share of the radius, about 0.13 mm, and
# explain this share of its misfit.
MIN_REACH, MIN_GAIN = 0.0016, 0.015
SETTLED = 0.03


@dataclass(frozen=True)
class Template:
    """An undistorted image at one level: its values, and its gradient per mm in flat rows."""

    values: Interpolator
    gradient: Array


class SliceRegistration:
    """Registers the slices of a series' volumes to images of the head at rest.

    All images have their slices along the last axis.

    Parameters
    ----------
    grid, excitations
        The series' voxels, and each slice's place in time.
    field, brain
        The field in Hz and the share of brain, in head coordinates and on the templates' grid.
    pose, size
        The head's usual pose in the series, and its diameter in mm.

    References
    ----------
    Andersson JLR, et al. (2017). Towards a comprehensive framework for movement and distortion
    correction of diffusion MR images: within volume movement. NeuroImage 152, 450-466.
    """

    def __init__(
        self,
        grid: EpiGrid,
        excitations: Array,
        field: Image,
        brain: Array,
        pose: Array,
        size: float,
    ) -> None:
        self.radius, self.centre = size / 2, centre_of(brain, field.affine)
        count = int(excitations.max()) + 1
        knots = np.linspace(0, count - 1, min(count, MAX_KNOTS))
        self.basis = np.array([np.interp(range(count), knots, row) for row in np.eye(len(knots))]).T
        self.products = (self.basis[:, :, None] * self.basis[:, None]).reshape(count, -1).T
        self.bias = np.zeros((len(knots), 6))
        self.coarse, self.fine = (
            SliceLevel(self, grid, excitations, field, brain, pose, *level)
            for level in (COARSE, FINE)
        )

    def template(self, image: Array) -> list[Template]:
        """From an image on the field's grid, corrected with no Jacobian modulation."""
        return [level.template(image) for level in (self.coarse, self.fine)]

    def calibrate(self, volume: Array, template: list[Template]) -> None:
        """Take the ``volume`` that a template was made from as still. Interpolating the template
        alone makes it seem to move by about 0.1 mm."""
        fine = self.fine.comparison(volume, template[1], np.eye(4), None)
        for _ in range(self.fine.steps):
            self.bias = self.step(fine.linearize(self.motions(self.bias)), self.bias, 0.001)

    def fit(
        self,
        volume: Array,
        template: list[Template],
        pose: Array,
        scanner_field: Array | None = None,
    ) -> tuple[Array, Array] | None:
        """None for a volume in which the head kept still.

        Parameters
        ----------
        volume, template
            As it was acquired, and what it is expected to look like.
        pose, scanner_field
            From its rigid fit.

        Returns
        -------
        pose, parameters
            The mean pose, and the (excitations, 6) rest, as `WithinVolumes` has it.
        """
        still = np.zeros((self.basis.shape[1], 6))
        fine = self.fine.comparison(volume, template[1], pose, scanner_field)
        rigid = fine.linearize(self.motions(self.bias))
        if self.reach(self.step(rigid, still, 0.01)) < MIN_REACH / 2:
            return None
        coarse, knots = self.coarse.comparison(volume, template[0], pose, scanner_field), still
        for comparison in coarse, fine:
            level, doubt = comparison.level, 0.01
            for _ in range(level.steps):
                found = comparison.linearize(self.motions(knots + self.bias))
                knots, before = self.step(found, knots, doubt), knots
                doubt = float(np.sqrt(np.square(knots - before).sum(axis=1).mean()))
                if doubt * self.radius < SETTLED * level.sigma:
                    break
        gain = 1 - found.misfit(rigid.scale) / (rigid.misfit(rigid.scale) + 1e-30)
        if gain < MIN_GAIN or self.reach(knots) < MIN_REACH:
            return None
        mean = self.motions(knots.mean(axis=0) + still)[0]
        rest = np.linalg.solve(mean, self.motions(knots))
        return pose @ mean, np.array([*map(rigid_parameters, rest)], np.float32)

    def motions(self, knots: Array) -> Array:
        """From the knots' rotations in radians, and their translations in radii."""
        return rigid_about(self.basis @ knots * np.repeat([1, self.radius], 3), self.centre)

    @staticmethod
    def reach(knots: Array) -> float:
        """About the RMS displacement of the brain from its rigid pose, in radii."""
        return float(np.sqrt(np.square(knots).mean(axis=0) @ np.repeat([0.4, 1], 3)))

    def step(self, found: SliceEquations, knots: Array, doubt: float) -> Array:
        """The knots after one Gauss-Newton step. They may still be off by ``doubt``."""
        count = len(knots)
        blocks = (self.products @ found.hessians.reshape(-1, 36)).reshape(count, count, 6, 6)
        hessian = blocks.swapaxes(1, 2).reshape(6 * count, -1)
        target = hessian @ knots.ravel() - (self.basis.T @ found.gradients).ravel()
        differences = np.diff(np.eye(count), axis=0)
        # Iteratively reweighted, a still stretch is held ever tighter, and a jerk ever less.
        for extra in doubt, 0, 0:
            squares = np.square(differences @ knots).mean(axis=1) + extra**2
            precisions = (STEP_FREEDOM + 6) / (STEP_FREEDOM * USUAL_STEP**2 + 6 * squares)
            prior = differences.T * precisions @ differences + np.eye(count) / MAX_OFFSET**2
            system = hessian.copy()
            np.einsum("kala->akl", system.reshape(count, 6, count, 6))[:] += prior
            knots = np.linalg.solve(system, target).reshape(count, 6)
        return knots


@dataclass(frozen=True)
class SliceEquations:
    """Each excitation's normal equations, and the residuals with their weights and robust scale."""

    hessians: Array
    gradients: Array
    residual: Array
    weights: Array
    scale: float

    def misfit(self, scale: float) -> float:
        costs = np.log1p(np.square(self.residual / (OUTLIER_ONSET * scale)))
        return float(np.vdot(self.weights, costs) / (self.weights.sum() + 1e-9))


class SliceLevel:
    """One resolution within the slices, with as many points for each excitation."""

    def __init__(
        self,
        owner: SliceRegistration,
        grid: EpiGrid,
        excitations: Array,
        field: Image,
        brain: Array,
        pose: Array,
        smoothing: float,
        count: int,
        steps: int,
    ) -> None:
        self.owner, self.steps, self.pe = owner, steps, grid.encoding.axis
        scan = Image(np.zeros(grid.shape, np.float32, order="F"), grid.affine)
        self.sigma = smoothing * max(owner.radius / 32, scan.zooms[:2].min())
        voxel = np.array([self.sigma / 0.7, self.sigma / 0.7, 1e-3])
        self.scan, self.source, small = scan, field, field.shrunk(voxel)
        self.grid = scan.shrunk(voxel)
        self.per_hz = grid.encoding.voxels_per_hz * scan.zooms[self.pe] / self.grid.zooms[self.pe]
        # Templates get a plane between their slices, where a linear interpolation would blur.
        planes = small.data.shape[2]
        self.doubling = interpolation_matrix(
            np.arange(2 * planes - 1) / 2, np.arange(float(planes))
        )
        self.affine = small.affine @ np.diag([1, 1, 0.5, 1])
        self.small = small
        self.shifts = Interpolator(self.doubled(small.data) * np.float32(self.per_hz), 1)
        share = Image(brain, field.affine).shrunk(voxel).data
        steep = steepness(small.data, small.zooms) * np.linalg.norm(
            grid.encoding.in_world(grid.affine)
        )
        near = blur(share, owner.radius / 25 / small.zooms) > 0.1
        trust = near / (1 + np.square(blur(steep, self.sigma / small.zooms) / STEEP))
        self.trust = np.asfortranarray(self.doubled(trust.astype(np.float32)).clip(0))
        self.trust[..., [0, -1]] = 0  # the head brings other tissue into a slab's ends
        region = (
            Image(near.astype(np.float32), pose @ small.affine).on_grid(
                self.grid.affine, self.grid.data.shape
            )
            > 0.1
        )
        random, each = np.random.default_rng(0), count // (excitations.max() + 1)
        groups = [np.argwhere(region & (excitations == n)) for n in range(excitations.max() + 1)]
        groups = [g if len(g) else np.zeros((1, 3), int) for g in groups]
        voxels = np.array([np.resize(random.permutation(g), (each, 3)) for g in groups])
        self.areas = np.minimum(
            [[len(g) / each] for g in groups], np.mean([*map(len, groups)]) / each
        )
        self.areas = (self.areas / max(self.areas.max(), 1)).astype(np.float32)
        self.voxels = voxels.astype(np.float32)
        self.voxels[..., self.pe] += random.uniform(-0.5, 0.5, voxels.shape[:2])
        ones = np.ones((len(voxels), 1, each), np.float32)
        self.points = self.grid.affine.astype(np.float32) @ np.hstack(
            [self.voxels.swapaxes(1, 2), ones]
        )
        voxels[..., self.pe] = 0
        self.columns = np.ravel_multi_index(tuple(voxels.T), self.grid.data.shape, order="F").T

    def doubled(self, data: Array) -> Array:
        return transform([None, None, self.doubling], np.asfortranarray(data))

    def contrast(self, data: Array, source: Image, target: Image) -> Array:
        """Over the local mean within each slice, since the coil does not move with the head."""
        sizes = zip(
            source.data.shape, target.data.shape, self.sigma / source.zooms[:2], strict=False
        )
        fine = transform(
            [*(gaussian_matrix(*size) for size in sizes), None], np.asfortranarray(data)
        )
        floor = np.float32(0.3 * tissue_level(fine) + 1e-20)
        return fine / (blur(fine, [*(4 * self.sigma / target.zooms[:2]), 0]) + floor)

    def template(self, image: Array) -> Template:
        data = self.doubled(self.contrast(image, self.source, self.small))
        across = blur(data, [0, 0, self.sigma / self.small.zooms[2]])
        slopes = np.array([slope(across, axis).ravel("F") for axis in range(3)])
        to_mm = np.linalg.inv(self.affine[:3, :3].T).astype(np.float32)
        return Template(Interpolator(data, 1), to_mm @ slopes)

    def comparison(
        self, volume: Array, template: Template, pose: Array, scanner_field: Array | None
    ) -> SliceComparison:
        places = self.voxels[..., self.pe]
        if scanner_field is not None:
            hertz = (self.points * (scanner_field.astype(np.float32) @ self.points)).sum(axis=1)
            places = places + np.float32(self.per_hz) * hertz
        image = self.contrast(volume, self.scan, self.grid).ravel("F")
        return SliceComparison(self, image, places, template, pose)


@dataclass(frozen=True)
class SliceComparison:
    """One volume against its template, at one level."""

    level: SliceLevel
    image: Array
    places: Array
    template: Template
    pose: Array

    def linearize(self, motions: Array) -> SliceEquations:
        level, owner = self.level, self.level.owner
        to_head, shape = np.linalg.inv(self.pose @ motions), self.places.shape
        head = (to_head[:, :3].astype(np.float32) @ level.points).swapaxes(0, 1).reshape(3, -1)
        to_voxels = np.linalg.inv(level.affine).astype(np.float32)
        voxels = to_voxels[:3, :3] @ head + to_voxels[:3, 3:]
        expected, shifts = sample_all([self.template.values, level.shifts], voxels)
        nearest = np.ravel_multi_index(
            tuple(np.rint(voxels).astype(np.intp)), level.trust.shape, "clip", "F"
        )
        size, stride = level.grid.data.shape[level.pe], level.grid.data.shape[0] ** level.pe
        places = (self.places.ravel() + shifts).clip(0, size - 1.001)
        below = level.columns.ravel() + stride * places.astype(np.intp)
        lower, upper = self.image.take(below), self.image.take(below + stride)
        observed = (lower + (places - np.floor(places)) * (upper - lower)).reshape(shape)
        expected, trust = (
            expected.reshape(shape),
            level.trust.ravel("F").take(nearest).reshape(shape),
        )
        trust *= level.areas
        # Each excitation has a gain of its own, as one that lost signal needs.
        gains = (trust * expected * observed).sum(axis=1) / (
            (trust * expected**2).sum(axis=1) + 1e-9
        )
        residual = observed - gains[:, None] * expected
        scale = robust_scale(residual[trust > 0.3 * trust.max()]) + 1e-4
        weights = trust / (OVERDISPERSION * (scale**2 + np.square(residual / OUTLIER_ONSET)))

        arms, gradient = (
            head - owner.centre.astype(np.float32)[:, None],
            self.template.gradient.take(nearest, 1),
        )
        rows = motion_jacobian(arms, gradient).reshape(6, *shape).swapaxes(0, 1)
        weighted, factors = (
            rows * weights[:, None],
            gains[:, None] * np.repeat([1, owner.radius], 3),
        )
        hessians = weighted @ rows.swapaxes(1, 2) * factors[:, None] * factors[..., None]
        return SliceEquations(
            hessians, (weighted @ residual[..., None])[..., 0] * factors, residual, trust, scale
        )
