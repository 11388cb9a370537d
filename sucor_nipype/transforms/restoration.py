"""Least-squares restoration: the one image that, distorted both ways, best explains a pair."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.parallel import slabs
from ..core.space.types import Array

SMOOTHNESS = 0.01
SUBVOXELS = 4


def distortion_matrix(shift: Array) -> sparse.csr_matrix:
    """The map from an image's columns to their distorted versions. It conserves signal.

    Each voxel is cut into parts, and each part is shared between the two voxels where it lands.
    The parts are drawn together so that no displacement gives exactly the identity.
    """
    size = shift.shape[-1]
    voxels = np.arange(shift.size).reshape(shift.shape)
    starts = voxels - np.arange(size)
    stretch = np.maximum(np.gradient(shift, axis=-1), 0)
    rows, values = [], []
    for offset in (np.arange(SUBVOXELS) + 0.5) / SUBVOXELS - 0.5:
        position = np.arange(size) + shift + offset * np.sqrt(stretch * (2 + stretch))
        cell = np.floor(position).astype(int)
        rows += [starts + cell % size, starts + (cell + 1) % size]
        values += [(1 - position + cell) / SUBVOXELS, (position - cell) / SUBVOXELS]
    columns = np.tile(voxels.ravel(), len(rows))
    return sparse.csr_matrix(
        (np.ravel(values), (np.ravel(rows), columns)), shape=(shift.size, shift.size)
    )


class Restorer:
    """Solves ``min Σ‖K_s x - scan_s‖² + ε‖∂x‖²`` for each column, where ``K_s`` distorts.

    Signal that piled up in one polarity is spread out in the other, so the pair holds detail that
    neither corrected scan does. The system is factorised once, for any number of volumes.

    Parameters
    ----------
    field : 3D array
        In Hz.
    axis
        The PE axis.
    voxels_per_hz
        For each scan, the displacement along that axis, with its sign.

    References
    ----------
    Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in
    spin-echo echo-planar images. NeuroImage 20, 870-888.
    """

    def __init__(self, field: Array, axis: int, voxels_per_hz: Sequence[float]) -> None:
        self.axis = axis
        columns = np.moveaxis(field, axis, -1)
        step = sparse.diags([-1.0, 1.0], [0, 1], shape=(columns.shape[-1] - 1, columns.shape[-1]))
        self.systems = []
        for slab in slabs(columns.shape):
            part = columns[slab].astype(float)
            distortions = [distortion_matrix(part * rate) for rate in voxels_per_hz]
            normal = SMOOTHNESS * sparse.kron(sparse.identity(part[..., 0].size), step.T @ step)
            normal = sum((matrix.T @ matrix for matrix in distortions), normal)
            factors = splu(normal.tocsc().astype(np.float32), "NATURAL", diag_pivot_thresh=0)
            self.systems.append((slab, [m.T.astype(np.float32) for m in distortions], factors))

    def __call__(self, volumes: Sequence[Array]) -> Array:
        columns = [np.moveaxis(volume, self.axis, -1) for volume in volumes]
        restored = np.empty(columns[0].shape, np.float32)
        for slab, transposes, factors in self.systems:
            pulled = sum(
                m @ scan[slab].ravel() for m, scan in zip(transposes, columns, strict=True)
            )
            restored[slab] = factors.solve(np.asarray(pulled, np.float32)).reshape(
                restored[slab].shape
            )
        if all(volume.min() >= 0 for volume in volumes):
            np.maximum(restored, 0, out=restored)
        return np.moveaxis(restored, -1, self.axis)
