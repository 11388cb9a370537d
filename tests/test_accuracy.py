"""Accuracy on the reference cases, by their own scorer, against the peers' recorded scores."""

import runpy

import numpy as np
import pytest

from sucor_nipype import estimate
from tests.support import flag_codes, read_json, real_pair, values


def scored(data, case, method="refined"):
    result = estimate(*real_pair(data, case), method=method)
    score = runpy.run_path(str(data.parent / "score.py"))["score"]
    return result, score(data / "pairs" / case, values(result.fieldmap))


@pytest.mark.parametrize("case", ["siemens", "canon", "ge", "phantom"])
def test_refined_is_as_good_as_the_better_peer_on_real_scans(data, case):
    result, ours = scored(data, case)
    peers = [read_json(data / "peers.json")[case][name] for name in ("topup", "pyhysco")]
    assert ours["pair_ncc"] >= peers[0]["pair_ncc"] - 0.01
    for name in ours.keys() & {"check_ncc", "t1_mi"}:
        assert ours[name] >= max(peer[name] for peer in peers), name
    if "gre_rmse_hz" in ours:
        assert ours["gre_rmse_hz"] <= min(peer["gre_rmse_hz"] for peer in peers)
    assert ours["folded_pct"] <= 0.01
    assert result.converged
    assert flag_codes(result.sidecar) == set()


@pytest.mark.parametrize("case", ["sim_hcp", "sim_motion", "sim_unequal"])
def test_refined_beats_topup_on_simulations(data, case):
    result, ours = scored(data, case)
    topup = read_json(data / "peers.json")[case]["topup"]
    assert ours["truth_rmse_hz"] <= topup["truth_rmse_hz"] <= 1
    assert ours["truth_p99_hz"] <= topup["truth_p99_hz"] <= 3.5
    assert ours["folded_pct"] <= 0.01

    # The simulation maps from the moved scan to the first, and we report the other way.
    truth = [-1.5, 1, -2] if case == "sim_motion" else [0, 0, 0]
    assert np.linalg.norm(result.rotations[1] - truth) < (0.2 if case == "sim_motion" else 0.1)

    folder = data / "pairs" / case
    error = np.abs(values(result.fieldmap) - values(folder / "truth_hz.nii.gz"))
    brain, poor = values(folder / "mask.nii.gz") > 0, values(result.support) < 50
    assert error[brain & poor].mean() > 1.5 * error[brain & ~poor].mean()


@pytest.mark.parametrize("case", ["siemens", "canon", "ge", "phantom", "sim_hcp"])
def test_transport_reaches_the_papers_figures(data, case):
    result, ours = scored(data, case, "ot")
    assert ours["pair_ncc"] >= 0.933
    assert ours["folded_pct"] <= 0.01
    assert flag_codes(result.sidecar) == set()
    if case in ("siemens", "canon", "ge"):
        assert ours["check_ncc"] >= 0.95
    if case == "siemens":
        assert ours["t1_mi"] >= 0.24
        assert ours["gre_rmse_hz"] <= 5
    if case == "sim_hcp":
        assert ours["truth_rmse_hz"] <= 3.5
