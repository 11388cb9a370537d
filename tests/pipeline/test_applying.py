"""Applying a field: the sign rule, moving the field, and restoring a pair."""

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from sucor_nipype import SucorError, apply, restore
from sucor_nipype.core.registration.epi import EpiRegistration
from sucor_nipype.core.space.rigid import rigid_matrix
from sucor_nipype.interfaces import ApplySuCor
from tests.memory import LENGTHS, MAX_GROWTH_BYTES, peak_bytes
from tests.support import (
    OPPOSED,
    acquire,
    call,
    ncc,
    read_json,
    reoriented,
    rms,
    save_scan,
    scanner,
    small_estimate,
    small_pair,
    stack,
    truth_of,
    values,
    with_data,
)


@pytest.mark.parametrize("interpolation", ["cubic", "linear"])
@pytest.mark.parametrize("axcodes", ["RAS", "LAS", "LPS", "PSL"])
@pytest.mark.parametrize("code", ["i", "i-", "j", "j-", "k", "k-"])
def test_40_hz_for_50_ms_moves_a_point_two_voxels_against_the_code(code, axcodes, interpolation):
    point = np.zeros((9, 9, 9))
    point[4, 4, 4] = 1
    image = reoriented(nb.Nifti1Image(point, np.eye(4)), "j", axcodes)[0]
    corrected = values(
        apply(image, with_data(image, point * 0 + 40), code, 0.05, interpolation=interpolation)
    )
    expected = np.roll(point, 2 if code.endswith("-") else -2, "ijk".index(code[0]))
    assert corrected == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("interpolation", "order"), [("cubic", 3), ("linear", 1)])
@pytest.mark.parametrize("jacobian", [True, False])
def test_unwarping_equals_scipys_resampling(interpolation, order, jacobian):
    generator = np.random.default_rng(0)
    image = nb.Nifti1Image(generator.normal(size=(6, 20, 5)), np.eye(4))
    field = 300 * ndimage.gaussian_filter(generator.normal(size=image.shape), 2)
    points = np.indices(image.shape, float)
    points[1] -= 0.05 * field
    expected = ndimage.map_coordinates(values(image), points, order=order, mode="grid-wrap")
    expected *= np.gradient(points[1], axis=1).clip(0) if jacobian else 1
    result = apply(
        image, with_data(image, field), "j-", 0.05, interpolation=interpolation, jacobian=jacobian
    )
    assert values(result) == pytest.approx(expected, abs=1e-4)


def test_a_target_has_its_own_grid_direction_and_readout_time():
    machine, other = scanner((54, 54, 40), 4.0), scanner((70, 80, 56), 3.0)
    field = nb.Nifti1Image(truth_of(other)[0], other.affine)
    target, (_, brain) = acquire(machine, "i-", 0.03), truth_of(machine)
    undistorted = machine.distorted("i-", 0)[brain]
    right, pairs_time = (values(apply(target, field, "i-", t))[brain] for t in (0.03, 0.06))
    assert ncc(right, undistorted) > 0.85
    assert ncc(right, undistorted) > ncc(pairs_time, undistorted) + 0.05


def test_the_field_moves_with_the_head():
    machine, motion = scanner((48, 58, 40), 4.0), (5, -3, 4, 5, 6, -6)
    field = nb.Nifti1Image(truth_of(machine)[0], machine.affine)
    target, brain = (
        acquire(machine, "j", motion=motion),
        machine.sample(machine.head.brain, motion) > 0.9,
    )
    placed, by_headers = (
        rms(
            (
                values(apply(target, field, "j", 0.05, reference=reference))
                - 1000 * machine.distorted("j", 0, motion)
            )[brain]
        )
        for reference in (acquire(machine, "j", 0), None)
    )
    assert placed < 0.6 * by_headers


def test_a_fit_worse_than_the_headers_is_dropped_and_said(monkeypatch, capsys):
    monkeypatch.setattr(
        EpiRegistration, "align", lambda *_, **__: rigid_matrix(np.r_[0.3, 0, 0, 20, 0, 0])
    )
    save_scan("scan.nii", small_pair()[0], "j")
    nb.save(small_estimate().fieldmap, "field.nii")
    nb.save(small_estimate().corrected, "head.nii")
    assert (
        call(
            "apply",
            "scan.nii",
            "--fieldmap",
            "field.nii",
            "--reference",
            "head.nii",
            "-o",
            "out.nii",
        )
        == 0
    )
    assert "worse than the headers' alignment, which was kept" in capsys.readouterr().err
    assert values("out.nii") == pytest.approx(
        values(apply(small_pair()[0], small_estimate().fieldmap, "j", 0.05))
    )


def test_a_record_says_headers_where_they_were_kept(monkeypatch):
    monkeypatch.setattr(EpiRegistration, "align", lambda *_, **__: rigid_matrix(np.eye(6)[3] / 9))
    nb.save(small_estimate().fieldmap, "field.nii")
    nb.save(apply(small_pair()[0], small_estimate().fieldmap, "j", 0.05), "head.nii")
    scan = save_scan("scan.nii", small_pair()[0], "j")
    outputs = ApplySuCor(in_file=scan, fieldmap="field.nii", reference="head.nii").run().outputs
    record = read_json(outputs.out_sidecar)
    assert (record["Alignment"], record["MotionMm"]) == ("headers", None)


def test_restoration_recovers_what_piled_up():
    machine = scanner((48, 58, 40), 4.0)
    truth, brain = truth_of(machine)
    field, pair = (
        nb.Nifti1Image(truth, machine.affine),
        [acquire(machine, code, 0.1, snr=200) for code in OPPOSED],
    )
    steep = brain & (np.abs(np.gradient(truth, axis=1)) * 0.1 > 0.5)
    mean = np.mean(
        [values(apply(image, field, code, 0.1)) for image, code in zip(pair, OPPOSED, strict=True)],
        axis=0,
    )
    restored, undistorted = (
        values(restore(pair, field, OPPOSED, 0.1)),
        1000 * machine.distorted("j", 0),
    )
    assert rms((restored - undistorted)[steep]) < 0.8 * rms((mean - undistorted)[steep])
    assert rms((restored - undistorted)[brain]) < rms((mean - undistorted)[brain])


def test_restoration_needs_matching_volumes():
    first, second = small_pair()
    with pytest.raises(SucorError, match="do not match"):
        restore([stack(first, first), second], small_estimate().fieldmap, OPPOSED, 0.05)


def test_headers_keep_their_tr_units_and_both_transforms():
    image = stack(*small_pair())
    image.set_qform(nb.affines.from_matvec(np.eye(3), [1, 2, 3]) @ image.affine, 1)
    image.set_sform(small_pair()[0].affine, 4)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 1500
    save_scan("scan.nii.gz", image, "j")
    nb.save(small_estimate().fieldmap, "field.nii")
    assert call("apply", "scan.nii.gz", "--fieldmap", "field.nii", "-o", "out.nii.gz") == 0
    for header in (
        nb.load("out.nii.gz").header,
        apply(image, small_estimate().fieldmap, "j", 0.05).header,
    ):
        for key in (
            "pixdim",
            "xyzt_units",
            "qform_code",
            "sform_code",
            "qoffset_z",
            "srow_z",
            "dim",
        ):
            assert np.array_equal(header[key], image.header[key]), key


def test_a_long_series_is_streamed():
    nb.save(small_estimate().fieldmap, "field.nii")
    peaks = []
    for count in LENGTHS:
        save_scan("scan.nii", stack(*[small_pair()[0]] * count), "j")
        peaks.append(peak_bytes("apply", "scan.nii", "--fieldmap", "field.nii", "-o", "out.nii.gz"))
    assert peaks[1] - peaks[0] < MAX_GROWTH_BYTES
    written = nb.load("out.nii.gz").dataobj
    assert np.array_equal(written[..., LENGTHS[1] - 1], written[..., 0])


def test_a_field_in_other_units_is_converted_or_refused(capsys):
    field = small_estimate().fieldmap
    save_scan("scan.nii", small_pair()[0], "j")
    save_scan("radians.nii", with_data(field, values(field) * 2 * np.pi), Units="rad/s")
    save_scan("voxels.nii", with_data(field, values(field)), Units="voxels")
    assert call("apply", "scan.nii", "--fieldmap", "radians.nii", "-o", "out.nii") == 0
    assert values("out.nii") == pytest.approx(
        values(apply(small_pair()[0], field, "j", 0.05)), abs=0.1
    )
    assert call("apply", "scan.nii", "--fieldmap", "voxels.nii", "-o", "out.nii") == 1
    assert "voxels.nii: its Units are 'voxels'" in capsys.readouterr().err


def test_inputs_in_memory_are_not_changed():
    data = values(small_pair()[0]).astype(np.float32)
    data[0, 0, 0] = np.nan
    image = nb.Nifti1Image(data, small_pair()[0].affine)
    assert np.isfinite(values(apply(image, small_estimate().fieldmap, "j", 0.05))).all()
    assert np.isnan(data[0, 0, 0])
