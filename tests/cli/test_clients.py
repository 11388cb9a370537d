"""Calls that FSL's programs take, as real clients make them."""

import json
import os
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from tests.support import (
    OPPOSED,
    as_fsl,
    call,
    contents,
    save_for_topup,
    save_scan,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
    write_script,
)

TOPUP = "--imain=both", "--datain=acq.txt", "--method=ot"
APPLY = "--datain=acq.txt", "--method=jac", "--inindex=1"


@pytest.fixture(autouse=True)
def field(in_own_folder):
    save_for_topup(small_pair(), OPPOSED)
    nb.save(small_pair()[0], "pos.nii.gz")
    assert call("topup", *TOPUP, "--out=field", "--fout=hz", "--iout=unwarped") == 0
    assert call("applytopup", *APPLY, "--imain=pos", "--topup=field", "--out=right") == 0


def applied(*flags, name="out.nii.gz"):
    """Whether a call gives what the plain one gave."""
    status = call("applytopup", *APPLY, "--imain=pos", "--topup=field", "--out=out", *flags)
    return status == 0 and np.array_equal(values(name), values("right.nii.gz"))


@pytest.mark.parametrize(
    "flags", [["--verbose=true"], ["-v=1"], ["--verbose", "false"], ["--interp="], [""]]
)
def test_a_switch_may_have_a_value_and_a_value_may_be_empty(flags):
    assert call("topup", *TOPUP, "--fout=again", *flags) == 0
    assert np.array_equal(values("again.nii.gz"), values("hz.nii.gz"))
    assert applied(*flags)


@pytest.mark.parametrize("extension", ["", ".nii", ".nii.gz", ".hdr", ".img.gz"])
def test_a_name_finds_its_image_whatever_its_extension(extension):
    assert applied(f"--imain=pos{extension},", f"--topup=field{extension}")


def test_an_extension_chooses_between_namesakes_and_a_stale_one_is_named(capsys):
    nb.save(small_pair()[1], "pos.nii")
    assert applied("--imain=pos.nii.gz")
    assert not applied("--imain=pos")
    assert "exists as both" in capsys.readouterr().err
    Path("out.nii").touch()
    assert applied("--imain=pos.nii.gz", "--out=out.nii")
    assert "out.nii is not the new out.nii.gz" in capsys.readouterr().err


def test_an_output_may_take_its_inputs_place_whole_or_not_at_all():
    assert applied("--out=pos", name="pos.nii.gz")
    assert call("topup", *TOPUP, "--iout=both") == 0
    assert np.array_equal(values("both.nii.gz"), values("unwarped.nii.gz"))

    nb.save(stack(*[small_pair()[0]] * 30), "pos.nii.gz")
    os.truncate("pos.nii.gz", Path("pos.nii.gz").stat().st_size - 1000)
    before = contents(Path())
    assert not applied("--out=pos")
    assert contents(Path()) == before


@pytest.mark.parametrize(
    ("extension", "text"),
    [("json", "{"), ("json", '{"TotalReadoutTime": "?"}'), ("bval", "0 1 2"), ("bvec", "x")],
)
def test_a_side_file_that_is_not_needed_stops_nothing(extension, text):
    for name in "pos", "both":
        Path(f"{name}.{extension}").write_text(text)
    assert call("topup", *TOPUP) == 0
    assert applied()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {}) for name in ("up_down_phase", "AP_PA_fmap", "s01_SpinEchoFieldMap", "b0_FA")),
        ("sub-1_dir-AP_fmap", {}),
        ("sub-1_rec-phase_epi", {}),
        ("sub-1_part-phase_epi", {"ImageType": ["ORIGINAL", "PRIMARY", "M"]}),
        ("scan", {"Units": "Hz"}),
        ("scan", {"Units": "rad"}),
        ("scan", {"ImageType": ["ORIGINAL", "PRIMARY", "M", "R"]}),
        ("sub-1_ADC", {"SucorImageKind": "magnitude"}),
    ],
)
def test_a_stray_hint_does_not_overrule_the_image(name, keys):
    Path(f"{name}.json").write_text(json.dumps(keys))
    Path("both.nii.gz").rename(f"{name}.nii.gz")
    assert call("topup", *TOPUP, f"--imain={name}") == 0
    Path("pos.nii.gz").rename(f"{name}.nii.gz")
    assert applied(f"--imain={name}")


def test_a_refusal_for_its_kind_says_how_to_overrule_it(capsys):
    Path("both.nii.gz").rename("sub-1_part-phase_epi.nii.gz")
    assert call("topup", *TOPUP, "--imain=sub-1_part-phase_epi") == 1
    stated = capsys.readouterr().err.split("put ")[1].split(" in its JSON")[0]
    Path("sub-1_part-phase_epi.json").write_text(f"{{{stated}}}")
    assert call("topup", *TOPUP, "--imain=sub-1_part-phase_epi") == 0


def test_a_masked_image_named_like_a_map_is_modulated_with_a_word(capsys):
    flat = with_data(small_pair()[0], 7 * values(small_estimate().mask))
    save_scan("dti_FA.nii", flat)
    applied("--imain=dti_FA")
    assert '"SucorImageKind": "map"' in capsys.readouterr().err
    modulated = values("out.nii.gz").max()
    save_scan("dti_FA.nii", flat, SucorImageKind="map")
    applied("--imain=dti_FA", "--interp=trilinear")
    assert values("out.nii.gz").max() == pytest.approx(7)
    assert modulated > 9


def test_motion_is_not_lost_in_silence_nor_by_a_remedy(capsys):
    assert call("applytopup", *APPLY, "-i", "pos", "-x", 2, "-t", "hz", "-o", "out") == 0
    assert "has no movements" in capsys.readouterr().err
    moved = nb.affines.from_matvec(np.eye(3), [6, 0, 8]) @ small_pair()[0].affine
    save_scan("other.nii", nb.Nifti1Image(values(small_pair()[0]), moved).slicer[1:], "j")
    assert not applied("--imain=other")
    assert "--iout image as --reference" in capsys.readouterr().err
    flags = "--fieldmap", "hz.nii.gz", "--reference", "unwarped.nii.gz"
    assert call("apply", "other.nii", *flags, "-o", "out.nii") == 0
    gap = values("out.nii") - values("right.nii.gz")[1:]
    assert np.abs(gap).mean() < 0.02 * values("right.nii.gz").mean()


@pytest.mark.parametrize("flip", [1, -1])
def test_fsls_millimetres_are_those_of_pixdim(flip):
    image = nb.load("both.nii.gz").slicer[::flip]
    image.header["pixdim"][1:4] *= 10
    nb.save(nb.Nifti1Image(values(image), None, image.header), "big.nii")
    flags = "--imain=big", "--out=big", "--fout=big_hz", "--dfout=warp"
    assert call("topup", *TOPUP, *flags) == 0
    warp = nb.load("warp_01.nii.gz")
    assert warp.header["pixdim"][1] == nb.load("big_fieldcoef.nii.gz").header["intent_p1"] == 50
    voxels = np.abs(values("big_hz.nii.gz")).max() * 0.05
    assert np.abs(values(warp)).max() / 50 == pytest.approx(voxels)
    assert call("applytopup", *APPLY, "--imain=big", "--topup=big", "--out=out") == 0


def test_a_limit_is_named_and_not_called_damage(capsys):
    nb.save(nb.Nifti1Image(np.zeros((2049, 4, 4, 2), np.uint8), np.eye(4)), "wide.nii")
    assert call("topup", *TOPUP, "--imain=wide") == 1
    assert capsys.readouterr().err.startswith("sucor-topup: error: wide.nii: its shape")


def test_estimate_goes_by_the_bval_beside_a_loaded_image():
    images = []
    for image, code in zip(small_pair(), OPPOSED, strict=True):
        series = stack(image, with_data(image, 0.85 * values(image)))
        images.append(nb.load(save_scan(f"{code}_dwi.nii", series, bvals=[0, 200])))
    assert estimate(images, OPPOSED, 0.05, method="ot").sidecar["Scans"][0]["Volumes"] == [0]


@pytest.mark.parametrize(
    "script",
    ['PATH="$PWD/fsl/bin:$PATH"; topup --version', 'echo "$FSLDIR/bin/topup" > queued_job.sh'],
)
def test_sucor_is_not_credited_when_it_was_never_called(script):
    write_script("fsl/bin/topup", "echo stock")
    said = as_fsl("sh", "-c", script, FSLDIR=os.path.abspath("fsl")).stderr
    assert "warning: SuCor's topup was never called" in said
    assert "--write" in said
    assert "Chigurupati" not in said


@pytest.mark.parametrize(
    ("flags", "ending"),
    [
        (" ".join(TOPUP), '(Chigurupati and Garyfallidis, 2026)."'),
        ("--imain=lost --datain=acq.txt", "lost: does not exist. Check the path."),
        ("--imain=both", "error: topup: the following arguments are required: --datain/--acqp"),
    ],
)
def test_the_last_word_is_the_error_that_a_client_hid_or_else_the_credit(flags, ending):
    said = as_fsl("sh", "-c", f"topup {flags} >log 2>&1; true").stderr.splitlines()
    assert len(said) == 1
    assert said[0].endswith(ending)
