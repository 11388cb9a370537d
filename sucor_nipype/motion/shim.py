"""A change of shim between a field map and a run."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec

from ..core.registration import tuning
from ..core.registration.epi import FixedLevel
from ..core.registration.uncertainty import cluster_scatter
from ..core.space.image import Image
from ..core.space.polynomials import POWERS, monomial_forms, quadratic_form, quadratic_terms
from ..core.space.types import Array
from ..core.tissue.statistics import robust_scale

# The constant is left out: it cannot be told from a shift of the head along PE.
DEGREES = np.sum(POWERS, axis=1)[1:]


def with_shim(field: Image, sign: float, shim: Array) -> Image:
    """A field times a ``sign``, plus the field ``[x, 1] shim [x, 1]`` Hz at each world point."""
    if sign == 1 and not shim.any():
        return field
    added = quadratic_form(field.affine.T @ shim @ field.affine, field.data.shape)
    return Image(np.float32(sign) * field.data + added, field.affine)


def shim_step(
    level: FixedLevel, corrected: Image, pose: Array, per_hz: Array, shim: Array
) -> Array:
    """A better estimate of the shim's change, by one robust Gauss-Newton step.

    A shim is linear and quadratic in space. Dropout and unlike contrast also mimic such fields in
    places, so each of the two orders is kept only as far as all parts of the head agree on it.

    Parameters
    ----------
    level
        The field's undistorted reference.
    corrected, pose
        The run as corrected with the ``shim`` so far, and the head's pose in it.
    per_hz : (3,) array
        The run's displacement by 1 Hz, in world mm.
    shim : (4, 4) array
        A quadratic form of head coordinates, in Hz.

    Returns
    -------
    (4, 4) array
        The whole change in the same form. It is exactly 0 if the images do not clearly show one.

    References
    ----------
    Efron B, Morris C (1973). Stein's estimation rule and its competitors: an empirical Bayes
    approach. J Am Stat Assoc 68, 117-130.
    """
    values, covered = level.similarity(corrected).sample(pose)
    arms = (level.points - level.centre[:, None]) / level.radius
    along_pe = per_hz @ pose[:3, :3] @ level.jacobian[3:6]
    jacobian = np.vstack([quadratic_terms(*arms)[1:] * along_pe, level.jacobian])
    difference = residual = values - level.values
    for _ in range(2):
        limit = tuning.OUTLIER_ONSET * robust_scale(residual[covered > 0]) + 1e-3
        weighted = jacobian * (covered / (1 + np.square(residual / limit)))
        normal = weighted @ jacobian.T
        inverse = np.linalg.inv(normal + np.diag(1e-6 * np.diag(normal) + 1e-12))
        step = -inverse @ (weighted @ difference)
        residual = difference + step @ jacobian
    count = len(DEGREES)
    errors = (inverse @ cluster_scatter(weighted * residual, arms) @ inverse)[:count, :count]
    to_arms = from_matvec(np.eye(3) / level.radius, -level.centre / level.radius)
    forms = (to_arms.T @ monomial_forms() @ to_arms)[1:]
    so_far = np.linalg.lstsq(monomial_forms().reshape(10, 16).T, in_units(shim, to_arms), None)[0]
    terms, variances = so_far[1:] + step[:count], np.zeros(count)
    for order in DEGREES == 1, DEGREES == 2:
        doubt = tuning.SHIM_Z**2 * np.diag(errors)[order]
        variances[order] = max(np.mean(np.square(terms[order]) - doubt), 0)
    shrunk = variances * np.linalg.solve(np.diag(variances + 1e-12) + errors, terms)
    return np.tensordot(shrunk, forms, 1)


def in_units(form: Array, to_units: Array) -> Array:
    """A quadratic form of other coordinates, flattened."""
    back = np.linalg.inv(to_units)
    return np.asarray(back.T @ form @ back).ravel()
