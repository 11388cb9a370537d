"""Accuracy on the reference cases, by their own scorer, against the peers' recorded scores."""

import runpy

import numpy as np
import pytest

from benchmarks import paper
from sucor_nipype import estimate
from tests.support import flag_codes, read_json, real_pair, scorer, values

# Rounding differs among processors, and moves a result's last digit. A score may fall short of a
# peer's, or of a limit that was set by one of our own results, by so much.
MARGINS = {"t1_mi": 0.0005, "check_ncc": 0.0005, "detail_ncc": 0.01}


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
        assert ours[name] >= max(peer[name] for peer in peers) - MARGINS[name], name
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
@pytest.mark.slow_after(2)
def test_transport_reaches_the_papers_figures(data, case):
    result, ours = scored(data, case, "ot")
    assert ours["pair_ncc"] >= 0.933
    assert ours["folded_pct"] <= 0.01
    # On ge, transport's field is two fifths from the refined one, too near a half to pass.
    assert flag_codes(result.sidecar) == ({"field_uncertain"} if case == "ge" else set())
    if case in ("siemens", "canon", "ge"):
        assert ours["check_ncc"] >= 0.95
    if case == "siemens":
        assert ours["t1_mi"] >= 0.24
        assert ours["gre_rmse_hz"] <= 5
    if case == "sim_hcp":
        assert ours["truth_rmse_hz"] <= 3.5


@pytest.mark.parametrize(
    ("case", "limits", "most_turn"),
    [
        ("phys_ge", {"truth_mae_hz": 3.5}, 0.3),
        ("gel", {"axes_mae_hz": 4.0, "detail_ncc": 0.90}, 0.5),
        ("phantom", {"axes_mae_hz": 3.1}, 0.5),
        ("rat", {"detail_ncc": 0.52}, 1),
        ("cord", {"detail_ncc": 0.25}, 1.5),
        ("phys_se", {"truth_mae_hz": 1.4}, 0.3),
        ("phys_7t", {"truth_mae_hz": 5.5}, 0.3),
    ],
)
@pytest.mark.slow_after(2)
def test_every_kind_of_scan_gets_its_field_and_no_false_motion(data, case, limits, most_turn):
    prefixes = ("", "check_") if "axes_mae_hz" in limits else ("",)
    results = [estimate(*real_pair(data, case, prefix)) for prefix in prefixes]
    ours = scorer(data, case)(*(result.fieldmap for result in results))
    for name, limit in limits.items():
        assert (
            ours[name] <= limit if name.endswith("_hz") else ours[name] >= limit - MARGINS[name]
        ), name
    assert ours["folded_pct"] <= 0.01
    assert np.linalg.norm(results[0].rotations[1]) <= most_turn
    assert "pair_disagrees" not in flag_codes(results[0].sidecar)
    assert results[0].sidecar["SignalConserved"] == (case in ("phantom", "phys_se", "phys_7t"))


@pytest.mark.parametrize(
    ("case", "limits"),
    [
        ("phys_hcp", {"truth_mae_hz": 1.8}),
        ("phys_biobank", {"truth_mae_hz": 1.9}),
        ("phys_long", {"truth_mae_hz": 2.6}),
        ("phys_ge", {"truth_mae_hz": 2.6, "hot_mae_hz": 14}),
        ("phys_hcp_bold", {"truth_mae_hz": 2.2, "hot_mae_hz": 11}),
    ],
)
@pytest.mark.slow_after(2)
def test_standard_protocols_from_another_simulator_are_right_and_pass(data, case, limits):
    result, ours = scored(data, case)
    assert all(ours[name] <= limit for name, limit in limits.items()), ours
    assert result.sidecar["Status"] == "pass"
    true, predicted = ours["misplaced_pct"], result.sidecar["Measures"]["MisplacedPercent"]
    assert abs(true - predicted) <= 1 or true / 2 <= predicted <= 2 * true


# 2.45 Hz is the result with a margin of 2 % for rounding.
@pytest.mark.parametrize(
    "most",
    [
        2.45,
        pytest.param(
            2.2,
            marks=pytest.mark.xfail(reason="a pair cannot show how the field turns", strict=True),
        ),
    ],
)
def test_a_nod_is_found_although_it_changes_the_field(data, most):
    result, ours = scored(data, "phys_nod")
    assert ours["truth_mae_hz"] <= most
    assert np.linalg.norm(result.rotations[1]) == pytest.approx(3.2, abs=0.25)


@pytest.mark.parametrize("case", ["sim_motion", "phys_ge", "gel"])
def test_transport_does_not_pass_where_it_is_wrong(data, case):
    sidecar = estimate(*real_pair(data, case), method="ot").sidecar
    assert "field_uncertain" in flag_codes(sidecar)


def test_the_papers_tables_show_what_each_correction_gains(data):
    folder = data / "pairs/siemens"
    files = [folder / f"{name}.nii.gz" for name in ("pos", "neg", "T1w", "topup_hz")]
    arguments = paper.parser.parse_args(map(str, [*files[:3], "--topup-field", files[3]]))
    (_, raw, *corrected), _ = paper.tables(arguments)
    assert [row[0] for row in corrected] == ["TOPUP", "SuCor `ot`", "SuCor `refined`"]
    for _, information, correlation, *_ in corrected:
        assert float(information) > 1.1 * float(raw[1])
        assert float(correlation) > 0.933 > float(raw[2])
