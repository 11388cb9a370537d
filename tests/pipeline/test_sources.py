"""A volume is a source only on evidence that it is an unweighted magnitude."""

import numpy as np
import pytest

from tests.support import (
    OPPOSED,
    acquire,
    call,
    flag_codes,
    read_json,
    rms,
    save_scan,
    scanner,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)


def weighted(code, seed):
    """Fluid, which is the brightest at b=0, is the darkest."""
    t2w = scanner().head.t2w
    signal = 0.4 * t2w * np.exp(-np.square(t2w / np.percentile(t2w[t2w > 0], 90)))
    return acquire(scanner(), code, seed=seed, signal=signal)


def estimate_with(order, bvals=None):
    """Each polarity's volumes in an order such as "0ww"."""
    for code, b0 in zip(OPPOSED, small_pair(), strict=True):
        volumes = [b0 if kind == "0" else weighted(code, n) for n, kind in enumerate(order)]
        save_scan(f"{code}.nii", stack(*volumes), code, bvals=bvals)
    return call("estimate", "j.nii", "j-.nii", "-o", "out")


@pytest.mark.parametrize("order", ["0wwwwww", "www0w", "w" * 10 + "0"])
def test_without_a_table_the_b0_is_found_though_it_is_outnumbered(order):
    assert estimate_with(order) == 0
    assert rms(values("out/fieldmap.nii.gz") - values(small_estimate().fieldmap)) < 0.01
    sidecar = read_json("out/sucor.json")
    assert sidecar["Scans"][0]["Volumes"] == [order.index("0")]
    assert "look diffusion-weighted" in sidecar["Warnings"][0]


def test_a_table_that_calls_weighted_volumes_b0_is_flagged():
    assert estimate_with("0ww", [0, 0, 0]) == 0
    assert "source_in_doubt" in flag_codes(read_json("out/sucor.json"))


def test_a_table_that_is_back_to_front_is_refused(capsys):
    assert estimate_with("0w", [1000, 0]) == 1
    assert "own bval file" in capsys.readouterr().err


def test_a_readout_time_of_0_is_taken_from_flags_and_from_loose_sidecars():
    flat = acquire(scanner(), "j", readout=0)
    save_scan("epi.nii", small_pair()[1], "j-"), save_scan("flat.nii", flat, "j", 0)
    brain = values(small_estimate().mask) > 0
    for flags in [], ["--pe-dir", "j-", "i", "--readout-time", 0.05, 0]:
        assert call("estimate", "epi.nii", "flat.nii", "-o", "out", *flags) == 0
        gap = values("out/fieldmap.nii.gz") - values(small_estimate().fieldmap)
        assert np.median(np.abs(gap[brain])) < 2


@pytest.mark.parametrize("slopes", [(0.7, 0, 0), (0, 0.6, -0.3)])
def test_shading_in_one_polarity_is_not_taken_for_displacement(slopes):
    pos, neg = small_pair()
    place = np.indices(neg.shape).T / neg.shape * 2 - 1
    shading = np.exp(place @ slopes - 0.4 * np.square(place).sum(axis=-1)).T
    (
        save_scan("pos.nii", pos, "j"),
        save_scan("neg.nii", with_data(neg, values(neg) * shading), "j-"),
    )
    assert call("estimate", "pos.nii", "neg.nii", "-o", "out") == 0
    gap = values("out/fieldmap.nii.gz") - values(small_estimate().fieldmap)
    assert rms(gap[values(small_estimate().mask) > 0]) < 2
