"""Each flag is provoked by spoiling real scans, and none fires on the unspoiled ones."""

import json
import shutil
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from sucor_nipype import estimate
from sucor_nipype.interfaces import SuCor
from tests.support import (
    OPPOSED,
    Dataset,
    call,
    flag_codes,
    read_json,
    real_pair,
    values,
    with_data,
)


def test_only_the_real_change_of_shim_is_fitted_in_the_real_dataset(derivatives):
    sidecars = [read_json(path) for path in derivatives.rglob("*_desc-preproc_fieldmap.json")]
    assert len(sidecars) == 5
    assert not any(sidecar["Flags"] for sidecar in sidecars)
    shimmed = [t["Name"] for s in sidecars for t in s["Targets"] if t["ShimChangeMm"]]
    assert shimmed == ["sub-siemens_task-faces_bold.nii.gz"]


SPOILS = {
    "pair_disagrees": lambda pos, neg: (pos, neg * np.where(np.arange(39) % 2, 0.3, 1)),
    "large_motion": lambda pos, neg: (pos, ndimage.rotate(neg, 6, (0, 1), reshape=False, order=1)),
    "same_polarity": lambda pos, neg: (
        pos,
        np.abs(pos + np.random.default_rng(0).normal(0, 10, pos.shape)),
    ),
}


@pytest.mark.parametrize("code", SPOILS)
def test_a_spoiled_pair_is_flagged(data, code):
    images, *encoding = real_pair(data, "siemens")
    result = estimate(
        [with_data(images[0], part) for part in SPOILS[code](*map(values, images))], *encoding
    )
    assert code in flag_codes(result.sidecar)
    assert result.sidecar["Status"] == "check"


def test_signal_that_folds_is_a_note_and_no_flag(data):
    sidecar = estimate(*real_pair(data, "phys_se")).sidecar
    assert (sidecar["Status"], [note["Code"] for note in sidecar["Notes"]]) == ("pass", ["folds"])


def test_a_pair_with_two_shims_is_flagged_by_every_route():
    dataset = Dataset("bids")
    scans = [
        dataset.add(f"fmap/dir-{label}_epi", code, ShimSetting=[shim, 2, 3])
        for label, code, shim in (("PA", "j", 1), ("AP", "j-", 9))
    ]
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    assert call("estimate", *scans, "-o", "field") == 0
    (published,) = Path("out").rglob("*preproc_fieldmap.json")
    sidecars = [
        *map(read_json, (published, "field/sucor.json")),
        read_json(SuCor(in_files=scans).run().outputs.out_sidecar),
        estimate([nb.load(scan) for scan in scans], OPPOSED, 0.05).sidecar,
    ]
    assert [flag_codes(sidecar) for sidecar in sidecars] == [{"shim_differs"}] * 4


def test_two_real_volumes_of_one_polarity_are_flagged(data):
    images = [nb.load(data / f"pairs/ge/{name}.nii.gz") for name in ("pos", "check_pos")]
    assert "same_polarity" in flag_codes(estimate(images, OPPOSED, 0.0635).sidecar)


@pytest.fixture
def subject(data, tmp_path):
    """A copy of the Siemens subject's pair, BOLD run and T1w."""
    folder = tmp_path / "bids/sub-siemens"
    shutil.copytree(
        data / "bids/sub-siemens",
        folder,
        ignore=shutil.ignore_patterns("dwi"),
        copy_function=shutil.copyfile,
    )
    for path in (folder, *folder.iterdir()):
        path.chmod(0o755)
    return folder


def flags_after_running(capsys, *arguments):
    assert call("app", "bids", "out", "participant", "--method", "ot", *arguments) == 0
    sidecar = read_json(
        "out/sub-siemens/fmap/sub-siemens_fmapid-pepolarbold_desc-preproc_fieldmap.json"
    )
    summary = capsys.readouterr().out
    assert all(flag["Reason"] in summary for flag in sidecar["Flags"])
    return flag_codes(sidecar)


def test_both_labels_swapped_are_revealed_by_the_target(subject, capsys):
    flags = flags_after_running(capsys, "--pe-dir", "dir-AP_epi=j", "dir-PA_epi=j-")
    assert flags == {"labels_swapped"}


@pytest.mark.parametrize("witness", ["reference", "t1w", "none"])
@pytest.mark.slow_after(1)
def test_a_field_that_a_wrong_readout_time_makes_harmful_is_left_out(
    subject, capsys, monkeypatch, witness
):
    sidecar = subject / "func/sub-siemens_task-faces_bold.json"
    sidecar.write_text(json.dumps(read_json(sidecar) | {"TotalReadoutTime": 0.12}))
    if witness == "t1w":
        monkeypatch.setattr("sucor_nipype.motion.coregistration.is_decisive", lambda *_: False)
    flags = flags_after_running(capsys, *(["--no-register"] if witness == "none" else []))
    assert ("already_corrected" if witness == "reference" else "t1w_worse") in flags
    (result,) = Path("out").glob("sub-*/func/*preproc_bold.json")
    assert (read_json(result)["SusceptibilityCorrection"] == "none") == (witness != "none")


@pytest.mark.parametrize("name", ["anat/sub-siemens_T1w", "func/sub-siemens_task-faces_bold"])
@pytest.mark.slow_after(1)
def test_a_scan_that_cannot_be_registered_is_flagged(subject, capsys, name):
    image = nb.load(path := subject / f"{name}.nii.gz")
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(image.shape[:3]), 1) ** 8
    nb.save(with_data(image, noise), path)
    assert "registration_failed" in flags_after_running(capsys)


@pytest.mark.slow
def test_a_t1w_from_another_session_is_found_far_from_its_header(subject, capsys):
    image = nb.load(path := subject / "anat/sub-siemens_T1w.nii.gz")
    nb.save(
        nb.Nifti1Image(
            values(image), nb.affines.from_matvec(np.eye(3), [30, -60, 80]) @ image.affine
        ),
        path,
    )
    assert flags_after_running(capsys) == set()


@pytest.mark.parametrize("case", ["siemens", "phys_ge"])
def test_a_wrong_axis_is_not_taken_for_lost_signal(data, case):
    images, _, times = real_pair(data, case)
    assert "field_uncertain" in flag_codes(estimate(images, ["i", "i-"], times).sidecar)


def test_a_scan_stored_flipped_is_flagged_as_one_may_be(data):
    (pos, neg), *encoding = real_pair(data, "siemens")
    flags = estimate([pos, with_data(neg, values(neg)[:, ::-1])], *encoding).sidecar["Flags"]
    assert "stored flipped" in flags[0]["Reason"]
