"""The confounds and the measures of runs that are spoilt, sparse, tiny, or made of differences."""

from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import apply
from sucor_nipype.core.space.image import Image
from sucor_nipype.core.tissue.masking import analysis_mask
from sucor_nipype.pipeline.confounds import compcor
from sucor_nipype.qc.signal import SignalStatistics
from tests.scanner import STILL
from tests.support import acquire, need, save_scan, scanner, stack, truth_of, values, with_data


@cache
def run(*motions):
    return stack(*(acquire(scanner(), "j", motion=m, seed=n) for n, m in enumerate(motions)))


def confounds(image, **keys):
    zero = with_data(image, np.zeros(image.shape[:3]))
    return apply(image, zero, "j", 0.05, realign=True, metadata=keys).extra["confounds"]


@pytest.mark.parametrize(("gain", "first"), [(0.4, 8), (0.8, 13)])
def test_a_coil_that_fails_is_flagged(gain, first):
    data = values(image := run(*[STILL] * 16)).copy()
    data[:15, ..., first:] *= gain
    with pytest.warns(UserWarning, match="strays"):
        confounds(with_data(image, data))


@pytest.mark.filterwarnings("ignore:.*could not be registered")
def test_noise_volumes_and_sparse_timing_do_not_spoil_the_table():
    data = values(image := run(*[STILL] * 16)).copy()
    data[..., -2:] = np.random.default_rng(0).rayleigh(20, data[..., -2:].shape)
    found = confounds(with_data(image, data), VolumeTiming=[25.0 * n for n in range(16)])
    assert np.all(np.abs(found["std_dvars"][1:-2] - 1) < 0.25)
    assert sum(name.startswith("cosine") for name in found) == 5


def test_displacements_go_with_the_size_of_a_small_head():
    image = run(STILL, STILL, STILL, (0, 0, 0, 3, 0, 0), STILL, (2, 0, 0, 0, 0, 0))
    human = confounds(image)
    mouse = confounds(nb.Nifti1Image(values(image), np.diag([0.1, 0.1, 0.1, 1]) @ image.affine))
    assert human["rmsd"][[3, 5]] == pytest.approx([3, 80 * np.radians(2) * 0.4**0.5], abs=0.25)
    assert mouse["rmsd"][3] == pytest.approx(0.3, abs=0.03)
    assert mouse["framewise_displacement"][5] < 0.2 * human["framewise_displacement"][5]
    assert "motion_outlier02" in mouse


def test_differences_are_realigned_unless_they_are_too_noisy():
    data = values(image := run(STILL, STILL, STILL, (0, 0, 0, 3, 0, 0), STILL)) * [1, *[0.01] * 4]
    data[..., 4] = np.random.default_rng(0).normal(0, 10, data.shape[:3])
    path = save_scan("sub-01_asl.nii", with_data(image, data), "j")
    Path("sub-01_aslcontext.tsv").write_text("volume_type\nm0scan\n" + "deltam\n" * 4)
    found = confounds(nb.load(path))
    assert found["rmsd"][3] == pytest.approx(3, abs=0.3)
    assert np.isnan(found["trans_x"][4]) and not found["unregistered"].any()


@pytest.mark.parametrize("voxels", [40, 200])
def test_the_components_are_nipypes(voxels):
    random = np.random.default_rng(0)
    samples = (
        100
        + random.normal(size=(60, 3)) @ random.normal(size=(3, voxels))
        + random.normal(size=(60, voxels))
    )
    theirs = need("nipype.algorithms.confounds").compute_noise_components(
        samples.T.reshape(voxels, 1, 1, 60),
        [nb.Nifti1Image(np.ones((voxels, 1, 1)), np.eye(4))],
        0.5,
        "polynomial",
        0,
    )[0]
    ours = np.array([*compcor("a", samples, np.ones((60, 1)), np.ones(60, bool)).values()])
    assert np.allclose(np.abs(ours @ theirs), np.eye(len(ours)), atol=1e-3)


def test_temporal_snr_is_that_of_the_noise():
    signal, random = (
        SignalStatistics({"brain": np.ones((20, 20, 20), bool)}, 100),
        np.random.default_rng(0),
    )
    assert len([*signal.watch(random.normal(200, 5, (100, 20, 20, 20)))]) == 100
    assert signal.temporal_snr(np.ones(100, bool)) == pytest.approx(40, 0.02)
    assert signal.instability([np.ones(100, bool)]) < 1


def test_a_mask_takes_in_a_dark_lesion():
    image, brain = acquire(scanner(), "j", readout=1e-3), truth_of(scanner())[1]
    middle = np.add(np.argwhere(brain).mean(axis=0), [4, 0, 2])
    lesion = np.linalg.norm(np.indices(brain.shape).T - middle, axis=-1).T < 4
    data = Image(np.float32(values(image) * (1 - 0.9 * lesion)), image.affine)
    assert analysis_mask(data, np.zeros(brain.shape, "f4"), 170)[lesion].all()
