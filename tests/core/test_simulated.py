"""The estimator and its verdict on cases from k-space, with seeds that tuned no constant."""

import numpy as np
import pytest
from nibabel.affines import apply_affine

from sucor_nipype import estimate
from sucor_nipype.simulation.cases import KINDS, simulate
from tests.support import flag_codes, values

FRESH = range(630, 630 + len(KINDS))
HARD = (
    43,  # transport starts it far off
    19,  # a bubble in a liquid with no detail
    307,  # transport is wrong in the cord, and right around it
    *(612, 619, 629),  # small or round, so that a field could pass for a turn
)


def solved(case, method="refined"):
    result = estimate(case.images, case.directions, case.readout_times, method=method)
    return result, case.error(values(result.fieldmap)) / case.error(0)


@pytest.mark.parametrize("seed", [*FRESH, *HARD])
@pytest.mark.slow_after(6)
def test_the_field_helps_and_a_poor_one_does_not_pass(seed):
    case = simulate(seed)
    result, left = solved(case)
    assert left < {"flask": 1, "rodent": 0.7}.get(case.kind.split()[0], 0.5)
    turn = np.linalg.norm(result.rotations[1]) - np.linalg.norm(case.motion[:3])
    assert abs(turn) < (0.8 if "moved" in case.kind else 0.5)
    if case.kind.startswith("head"):
        assert result.sidecar["SignalConserved"] == ("spin" in case.kind)
        assert not flag_codes(result.sidecar) & {"pair_disagrees", "field_uncertain"}
    by_transport = [] if "crossed" in case.kind else [solved(case, "ot")]
    for outcome, share in [(result, left), *by_transport]:
        assert share <= 0.7 or outcome.sidecar["Status"] == "check"


def test_the_record_and_the_support_say_where_signal_was_lost():
    case = simulate(600, "head gradient")
    result, _ = solved(case)
    worst = result.sidecar["SignalLosses"][0]
    to_voxels = np.linalg.inv(result.support.affine)
    voxel = tuple(apply_affine(to_voxels, worst["CentreMm"]).round().astype(int))
    steepness = np.linalg.norm(np.gradient(case.truth), axis=0)
    assert worst["Percent"] > 50
    assert steepness[voxel] > np.percentile(steepness[case.region], 90)
    assert values(result.support)[voxel] < 20 < 60 < np.median(values(result.support)[case.region])
