"""What must not change the field: orientation, gain, order, storage and threads."""

from itertools import permutations, product

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from tests.support import (
    OPPOSED,
    acquire,
    call,
    error_of,
    reoriented,
    rms,
    save_pair,
    scanner,
    small_estimate,
    small_pair,
    truth_of,
    values,
    with_data,
)

ORIENTATIONS = [
    "".join(codes) for axes in permutations(("RL", "AP", "SI")) for codes in product(*axes)
]


def difference(fieldmap, method="refined"):
    return rms((values(fieldmap) - values(small_estimate(method).fieldmap))[truth_of(scanner())[1]])


@pytest.mark.parametrize(("method", "step"), [("ot", 1), ("refined", 5)])
def test_all_48_orientations_give_one_field_in_the_world(method, step):
    assert len(ORIENTATIONS) == 48
    for axcodes in ORIENTATIONS[::step]:
        images, codes = zip(*map(reoriented, small_pair(), OPPOSED, [axcodes] * 2), strict=True)
        field = estimate(images, codes, 0.05, method=method).fieldmap
        assert np.array_equal(field.affine, images[0].affine)
        assert difference(reoriented(field, "j", "LAS")[0], method) < 0.02, axcodes


def test_the_two_scans_may_be_stored_differently():
    second, code = reoriented(small_pair()[1], "j-", "PSR")
    assert code == "i"
    assert difference(estimate([small_pair()[0], second], ["j", code], 0.05).fieldmap) < 0.1


@pytest.mark.parametrize("method", ["ot", "refined"])
@pytest.mark.parametrize(
    "gains", [(1, 3), (1, 275), *(10 ** np.random.default_rng(0).uniform(-9, 9, (3, 2)))]
)
def test_gain_does_not_change_the_field(method, gains):
    images = [
        with_data(image, values(image) * gain)
        for image, gain in zip(small_pair(), gains, strict=True)
    ]
    assert difference(estimate(images, OPPOSED, 0.05, method=method).fieldmap, method) < 0.05


@pytest.mark.parametrize("method", ["ot", "refined"])
@pytest.mark.parametrize("seed", [1, 2])
def test_order_does_not_change_the_field_even_with_a_12_voxel_shift(method, seed):
    machine = scanner((64, 90, 24), 3.0, (0, -18, -10))
    field, brain = truth_of(machine)
    readout = 12 / np.abs(field[brain]).max()
    images = [acquire(machine, code, readout, seed=seed) for code in OPPOSED]
    forth, back = (
        values(estimate(images[::step], OPPOSED[::step], readout, method=method).fieldmap)
        for step in (1, -1)
    )
    assert rms((forth - back)[brain]) * readout < 0.02
    assert np.abs(np.diff(forth, axis=1)).max() * readout < 1


STORAGE = {
    "uncompressed": lambda data, affine: nb.Nifti1Image(data, affine),
    "nifti2": lambda data, affine: nb.Nifti2Image(data, affine),
    "big_endian": lambda data, affine: nb.Nifti1Image(
        data, affine, nb.Nifti1Header(endianness=">")
    ),
    "float64": lambda data, affine: nb.Nifti1Image(data.astype(float), affine),
    "scaled_int16": lambda data, affine: nb.Nifti1Image(data, affine, dtype=np.int16),
    "trailing_axis": lambda data, affine: nb.Nifti1Image(data[..., None], affine),
    "two_trailing_axes": lambda data, affine: nb.Nifti1Image(data[..., None, None], affine),
    "qform_only": lambda data, affine: nb.Nifti1Image(data, affine),
}


@pytest.mark.parametrize("kind", STORAGE)
def test_storage_does_not_change_the_field_or_the_correction(tmp_path, kind):
    images = [
        STORAGE[kind](values(image).astype(np.float32), image.affine) for image in small_pair()
    ]
    if kind == "qform_only":
        for image in images:
            image.set_qform(image.affine, 1)
            image.set_sform(None, 0)
    paths = save_pair(tmp_path / "a földer", images)
    if kind == "uncompressed":
        paths = [path.with_suffix("") for path in paths]
        for image, path in zip(images, paths, strict=True):
            nb.save(image, path)
    assert call("estimate", *paths, "-o", "résultat 1") == 0
    field = nb.load("résultat 1/fieldmap.nii.gz")
    assert difference(field) < 0.05
    assert np.allclose(field.affine, small_pair()[0].affine)

    assert call("apply", paths[0], "--fieldmap", field.get_filename(), "-o", "out.nii") == 0
    corrected = nb.load("out.nii")
    assert corrected.get_data_dtype() == np.float32
    assert corrected.shape == images[0].shape
    assert rms(values(corrected).squeeze() - values(small_estimate().corrected)) < 30


@pytest.mark.parametrize("method", ["ot", "refined"])
def test_threads_do_not_change_the_field(method):
    images = [acquire(scanner((56, 64, 44), 3.5), code) for code in OPPOSED]
    one, three = (
        values(estimate(images, OPPOSED, 0.05, method=method, nthreads=n).fieldmap) for n in (1, 3)
    )
    assert np.array_equal(one, three)


@pytest.mark.parametrize("scale", [0.08, 10])
def test_a_mouse_and_a_giant_get_the_field_of_a_human(scale):
    images = [
        nb.Nifti1Image(values(i), np.diag([scale] * 3 + [1]) @ i.affine) for i in small_pair()
    ]
    assert difference(estimate(images, OPPOSED, 0.05).fieldmap) < 0.1


def test_almost_equal_affines_are_one_grid():
    first, second = small_pair()
    nudged = nb.Nifti1Image(values(second), second.affine + 1e-5 * (np.arange(4) < 3)[:, None])
    assert difference(estimate([first, nudged], OPPOSED, 0.05).fieldmap) == 0


def test_the_fields_offset_is_kept():
    machine = scanner(offset=30)
    result = estimate([acquire(machine, code) for code in OPPOSED], OPPOSED, 0.05)
    assert abs(np.median(error_of(machine, result.fieldmap))) < 1
