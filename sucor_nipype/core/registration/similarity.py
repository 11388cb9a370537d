"""How alike two sets of intensities are."""

from __future__ import annotations

import numpy as np

from ..space.types import Array


def correlation(a: Array, b: Array) -> float:
    """Normalised cross-correlation; 0 if either side is constant or empty."""
    if not a.size:
        return 0.0
    a, b = (values.ravel() - values.mean(dtype=float) for values in (a, b))
    scale = np.sqrt(np.dot(a, a) * np.dot(b, b))
    return float(np.dot(a, b) / scale) if scale > 0 else 0.0


def mutual_information(a: Array, b: Array, bins: int = 64) -> float:
    """In nats, over bins between each side's 0.5th and 99.5th percentile."""
    if not a.size:
        return 0.0
    places = []
    for values in (a.ravel(), b.ravel()):
        low, high = np.percentile(values, [0.5, 99.5])
        places.append(
            np.clip((values - low) * bins / max(high - low, 1e-20), 0, bins - 1).astype(int)
        )
    joint = (
        np.bincount(places[0] * bins + places[1], minlength=bins**2).reshape(bins, bins) / a.size
    )
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float(np.sum(joint[seen] * np.log(joint[seen] / independent[seen])))
