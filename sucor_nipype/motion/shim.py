"""A change of shim between a field map and a run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from nibabel.affines import from_matvec

from ..core.registration import tuning
from ..core.registration.contrast import ContrastRegistration
from ..core.space.image import Image
from ..core.space.polynomials import quadratic_form
from ..core.space.types import Array


def harmonics() -> Array:
    """The (8, 4, 4) quadratic forms of a shim's three linear and five second-order coils.

    The constant is left out, since it cannot be told from a shift of the head along PE.
    """
    forms = np.zeros((8, 4, 4))
    for form, pair in zip(forms, [(0, 3), (1, 3), (2, 3), (0, 1), (0, 2), (1, 2)], strict=False):
        form[pair] = form[pair[::-1]] = 0.5
    forms[6:] = np.diag([1, -1, 0, 0]), np.diag([-1, -1, 2, 0]) / 3**0.5
    return forms


def with_shim(field: Image, sign: float, shim: Array) -> Image:
    """A field times a ``sign``, plus the field ``[x, 1] shim [x, 1]`` Hz at each world point."""
    if sign == 1 and not shim.any():
        return field
    added = quadratic_form(field.affine.T @ shim @ field.affine, field.data.shape)
    return Image(np.float32(sign) * field.data + added, field.affine)


def fit_shim(
    field: Image,
    registration: ContrastRegistration,
    corrected: Callable[[Array, Array], Image],
    pose: Array,
    per_hz: Array,
    is_certain: bool,
) -> Array:
    """How a run's field differs from the field map, fitted together with the head's pose.

    Parameters
    ----------
    field, registration
        The field map in Hz, and the registration to its undistorted image.
    corrected
        Gives the run as corrected for a pose and a change of shim.
    pose, per_hz
        The head's pose in the run so far, and the run's displacement by 1 Hz in world mm.
    is_certain
        Whether the sidecars say that the shim was changed. If not, a change must stand out from the
        field map's own errors, which mimic a small one.

    Returns
    -------
    (4, 4) array
        A quadratic form of head coordinates, in Hz. It is exactly 0 unless the images show one.

    References
    ----------
    Efron B, Morris C (1973). Stein's estimation rule and its competitors: an empirical Bayes
    approach. J Am Stat Assoc 68, 117-130.
    """
    mm_per_hz = np.linalg.norm(per_hz)
    arms, radius = np.vstack([registration.arms, 0 * registration.trust + 1]), registration.radius
    values = np.einsum("ap,kab,bp->kp", arms, harmonics(), arms, optimize=True)
    to_arms = from_matvec(np.eye(3) / radius, -registration.centre / radius)
    forms = to_arms.T @ harmonics() @ to_arms * radius / mm_per_hz
    hertz = field.on_grid(registration.fixed.affine, registration.brain.shape)
    floor = tuning.SHIM_FLOOR * hertz[registration.brain > 0].std() * mm_per_hz / radius
    floor, terms = 0 if is_certain else floor, np.zeros(len(forms))
    for _ in range(tuning.SHIM_ROUNDS):
        run = corrected(pose, np.tensordot(terms, forms, 1)).shrunk(radius / 32)
        step = registration.step(
            run, pose, values[:, None] * (per_hz @ pose[:3, :3] / mm_per_hz)[:, None]
        )
        terms, pose = terms + step.parameters[6:], pose @ registration.as_motion(step)
        if not step.agreement or (size := (terms @ values).std()) < floor / 2:
            return np.zeros((4, 4))
    # Each order is shrunk by its own errors, and the whole by what the field map's may explain.
    errors = np.linalg.inv(step.precision + np.eye(len(step.precision)))[6:, 6:]
    excess = np.square(terms) - tuning.SHIM_Z**2 * np.diag(errors)
    variances = np.repeat([excess[:3].mean(), excess[3:].mean()], [3, 5]).clip(0)
    terms = variances * np.linalg.solve(np.diag(variances) + errors, terms)
    return np.asarray(np.tensordot(terms, forms, 1) * max(1 - (floor / size) ** 4, 0))
