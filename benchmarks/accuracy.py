"""Every case by the reference scorer, and what each departure from the paper is worth."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import fft

from sucor_nipype import estimate
from sucor_nipype.core.space.columns import at_distorted_positions
from sucor_nipype.core.space.types import Array
from sucor_nipype.core.tissue.statistics import background_noise
from sucor_nipype.fieldmaps.pepolar import estimation
from sucor_nipype.fieldmaps.pepolar.optimal_transport import method as ot_method
from sucor_nipype.fieldmaps.pepolar.optimal_transport.bending import Smoothed, smooth_to_discrepancy
from sucor_nipype.fieldmaps.pepolar.optimal_transport.transport import Transport, transport

from .harness import Rows, in_parallel, load_case, peers, score

REAL = ("siemens", "canon", "ge", "phantom", "gel", "rat", "cord")
SIMULATED = (
    *("phys_hcp", "phys_biobank", "phys_long", "phys_hcp_bold"),
    *("phys_se", "phys_7t", "phys_nod", "phys_ge", "phys_flat", "phys_cross"),
    *("sim_hcp", "sim_motion", "sim_unequal"),
)
WITH_TWO_AXES = ("phantom", "gel")
MEASURES = {
    "pair_ncc": "Pair NCC",
    "detail_ncc": "Detail NCC",
    "check_ncc": "Check NCC",
    "t1_mi": "T1w MI",
    "gre_rmse_hz": "GRE error (Hz)",
    "axes_mae_hz": "Axes gap (Hz)",
    "truth_mae_hz": "Mean error (Hz)",
    "truth_rmse_hz": "RMSE (Hz)",
    "folded_pct": "Folded (%)",
}


def shown(scores: dict[str, float], name: str) -> str:
    return "" if name not in scores else f"{scores[name]:.{2 if name.endswith('_hz') else 4}f}"


def by_method(case: str) -> list[dict[str, float]]:
    """The scores of `refined`, `ot`, TOPUP and PyHySCO, where there are any."""
    prefixes, found = ("", "check_") if case in WITH_TWO_AXES else ("",), []
    for method in ("refined",) if case == "phys_cross" else ("refined", "ot"):
        results = [estimate(*load_case(case, prefix), method=method) for prefix in prefixes]
        found.append(score(case, *(result.fieldmap for result in results)))
    return [*found, {}][:2] + [peers().get(case, {}).get(name, {}) for name in ("topup", "pyhysco")]


def real() -> Rows:
    yield ["Case", "Measure", "`refined`", "`ot`", "TOPUP", "PyHySCO"]
    for case, found in zip(REAL, in_parallel(by_method, REAL), strict=True):
        names = [name for name in MEASURES if name in found[0] and name != "folded_pct"]
        for number, name in enumerate(names):
            yield ["" if number else f"`{case}`", MEASURES[name], *(shown(s, name) for s in found)]


def simulated() -> Rows:
    yield ["Case", "`refined`", "`ot`", "TOPUP", "PyHySCO"]
    for case, found in zip(SIMULATED, in_parallel(by_method, SIMULATED), strict=True):
        yield [f"`{case}`", *(shown(scores, "truth_mae_hz") for scores in found)]


def on_distorted_grid(pos: Array, neg: Array, pos_rate: float, neg_rate: float) -> Transport:
    raw = transport(pos, neg, pos_rate, neg_rate)
    return Transport(at_distorted_positions(raw.field, raw.field * pos_rate), pos)


def refiltered(periodic: bool, by_slice: bool) -> Callable[..., Smoothed]:
    """The same λ through another transform. Slices lie along the working grid's first axis."""

    def smooth(field: Array, tissue: Array, zooms: Array, noise: float) -> Smoothed:
        ours = smooth_to_discrepancy(field, tissue, zooms, noise)
        cycles = [fft.fftfreq(n) if periodic else np.arange(n) / (2 * n) for n in field.shape]
        k = np.meshgrid(
            *(2 * np.pi * c / zoom for c, zoom in zip(cycles, zooms, strict=True)),
            indexing="ij",
            sparse=True,
        )
        gain = 1 / (1 + ours.strength * sum(part**2 for part in k[by_slice:]) ** 2)
        forward, back = (fft.fftn, fft.ifftn) if periodic else (fft.dctn, fft.idctn)
        return replace(ours, field=back(forward(field) * gain).real.astype(np.float32))

    return smooth


def undone(name: str, stand_in: object) -> Any:
    return patch.object(estimation if name == "unfolded" else ot_method, name, stand_in)


def departures() -> Rows:
    columns = [
        ("siemens", "pair_ncc"),
        ("siemens", "gre_rmse_hz"),
        ("canon", "check_ncc"),
        ("ge", "check_ncc"),
        ("ge", "folded_pct"),
        ("sim_hcp", "truth_rmse_hz"),
    ]

    def literal_noise(case: str) -> Callable[..., float]:
        (image, _), _, (seconds, _) = load_case(case)
        return lambda *_: (
            background_noise(image.get_fdata()) / np.sqrt(np.prod(image.shape)) / seconds
        )

    variants: dict[str, tuple[str, Callable[[str], Any]] | None] = {
        "`--method ot`": None,
        "1. field left at distorted positions": ("transport", lambda _: on_distorted_grid),
        "2. σ read as a norm in voxels": ("field_noise", literal_noise),
        "3. `--noise background`": None,
        "4. air not filled": ("fill_air", lambda _: lambda field, *_: field),
        "5. Fourier transform": ("smooth_to_discrepancy", lambda _: refiltered(True, False)),
        "6. slice by slice": ("smooth_to_discrepancy", lambda _: refiltered(False, True)),
        "7. folds allowed": ("unfolded", lambda _: lambda field, _: field),
    }
    yield ["Departure undone", *(f"`{case}` {MEASURES[name]}" for case, name in columns)]
    for label, change in variants.items():
        scores, noise = {}, "background" if "background" in label else "field"
        for case in dict(columns):
            with undone(change[0], change[1](case)) if change else nullcontext():
                scores[case] = score(
                    case, estimate(*load_case(case), method="ot", noise=noise).fieldmap
                )
        yield [label, *(shown(scores[case], name) for case, name in columns)]
