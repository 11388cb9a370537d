"""Resampling one part of a complex diffusion series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import prod

import numpy as np

from ...core.parallel import streamed
from ...core.space.separable import blur
from ...core.space.types import Array
from ...transforms.resampling import Resampler

# In voxels: enough to average the noise away, and too little to blur a slice's phase.
PHASE_SMOOTHING = 2.0


def resample_complex(
    parts: Iterable[Array], others: Iterable[Array], resampler: Resampler, modulate: bool
) -> Iterator[Array]:
    """Correct the real parts, given the imaginary ones; or the reverse.

    Motion during the diffusion encoding gives each slice a phase of its own, so slices would cancel
    if they were interpolated as they are. That smooth phase is taken off first, and put back after.
    The noise keeps its mean of zero.

    References
    ----------
    Eichner C, et al. (2015). Real diffusion-weighted MRI enabling true signal averaging and
    increased diffusion contrast. NeuroImage 122, 373-384.
    """
    sigmas = np.where(np.arange(3) == resampler.transform.slice_axis, 0, PHASE_SMOOTHING)

    def unit(values: Array) -> Array:
        return np.exp(np.complex64(1j) * np.angle(values))

    def correct(numbered: tuple[int, tuple[Array, Array]]) -> Array:
        index, (part, other) = numbered
        warp, smooth = resampler.warp(index), blur(part, sigmas) + 1j * blur(other, sigmas)
        rest = (part + 1j * other) * unit(smooth).conj()
        rest, smooth = (
            warp(z.real, modulate) + 1j * warp(z.imag, modulate) for z in (rest, smooth)
        )
        return np.asarray((rest * unit(smooth)).real, np.float32)

    return streamed(
        correct, enumerate(zip(parts, others, strict=True)), prod(resampler.space.shape)
    )
