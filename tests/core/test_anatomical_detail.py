"""A T1w is placed by the brain's detail, where mutual information is not exact."""

from functools import cache

import nibabel as nb
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import binary_erosion, gaussian_filter

from sucor_nipype import apply
from sucor_nipype.core.registration.anatomical import Coregistrar
from sucor_nipype.core.registration.anatomical_detail import align_by_detail
from sucor_nipype.core.space.image import Image
from sucor_nipype.core.space.rigid import centre_of, rigid_about, rigid_matrix
from sucor_nipype.core.tissue.masking import brain_mask
from sucor_nipype.core.tissue.statistics import diameter
from sucor_nipype.simulation.anatomicals import scan_with_anatomy
from tests.support import read_json


def as_image(image):
    return Image(image.get_fdata(dtype=np.float32), image.affine)


@cache
def simulated():
    """An undistorted gradient echo, its T1w, and the true map from the first to the second."""
    case = scan_with_anatomy(2001, distorted=False)
    truth = rigid_matrix(np.r_[np.radians(case.motion[:3]), case.motion[3:]])
    return *map(as_image, case.images), case.region, truth


def with_contrast(epi, brain, share):
    """Inside the brain, only so much of it is left, under new noise."""
    weight = gaussian_filter(brain.astype(np.float32), 0.7)
    local = gaussian_filter(epi.data * weight, 4) / (gaussian_filter(weight, 4) + 1e-6)
    noise = np.random.default_rng(0).normal(0, 0.02 * np.median(epi.data[brain]), brain.shape)
    data = np.abs(epi.data + weight * (1 - share) * (local - epi.data) + noise)
    return Image(data.astype(np.float32), epi.affine)


def distance(first, second, epi, brain):
    points = apply_affine(epi.affine, np.argwhere(brain)[::20])
    return np.linalg.norm(apply_affine(first, points) - apply_affine(second, points), axis=1).mean()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_after(2)
def test_a_scan_with_little_contrast_is_placed_from_6_mm_and_5_degrees_off(seed):
    epi, t1w, brain, truth = simulated()
    epi, size = with_contrast(epi, brain, 0.3), diameter(epi)
    turn, shift = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    error = rigid_about(np.r_[np.radians(5) * turn, 6 * shift], centre_of(brain, epi.affine))
    anatomy = Coregistrar(t1w, size).corrected
    found = align_by_detail(anatomy, epi, brain_mask(epi, size), truth @ error, size)
    assert distance(found, truth, epi, brain) < 0.4


def test_a_pose_that_is_far_off_is_not_confirmed():
    epi, t1w, brain, truth = simulated()
    error, size = (
        rigid_about(np.r_[0.5, 0, 0.2, 0, 0, 10], centre_of(brain, epi.affine)),
        diameter(epi),
    )
    anatomy = Coregistrar(t1w, size).corrected
    assert align_by_detail(anatomy, epi, brain_mask(epi, size), truth @ error, size) is None


def real_scan(data):
    """A corrected BOLD scan whose mutual information with its T1w has a false peak, 5 mm off."""
    case = data / "anatomy/one_shaded"
    keys, images = read_json(case / "epi.json"), (case / "epi.nii.gz", case / "reference_hz.nii.gz")
    encoding = keys["PhaseEncodingDirection"], keys["TotalReadoutTime"]
    epi = as_image(apply(*map(nb.load, images), *encoding))
    return epi, as_image(nb.load(case / "T1w.nii.gz")), brain_mask(epi, diameter(epi))


def test_the_sulci_of_a_real_scan_with_little_contrast_lie_on_the_t1ws(data):
    epi, t1w, brain = real_scan(data)
    aligned = t1w.moved(Coregistrar(t1w, diameter(epi)).search(epi, brain).motion)
    deep = binary_erosion(brain, iterations=3)

    def likeness(shift):
        moved = aligned.moved(rigid_matrix(np.r_[0, 0, 0, shift]))
        logs = (
            np.log(v + 0.1 * v[deep].mean())
            for v in (epi.data, moved.on_grid(epi.affine, deep.shape))
        )
        return abs(np.corrcoef([(v - gaussian_filter(v, 1.5))[deep] for v in logs])[0, 1])

    aside = [likeness(step * axis) for step in (-6, -3, 3, 6) for axis in np.eye(3)]
    assert likeness(np.zeros(3)) > max(aside)


@pytest.mark.slow
def test_its_mirrored_t1w_is_refused(data):
    epi, t1w, brain = real_scan(data)
    mirrored = t1w.moved(np.diag([-1.0, 1, 1, 1]))
    assert Coregistrar(mirrored, diameter(epi)).search(epi, brain) is None
