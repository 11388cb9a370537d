"""What an image is decides how it may be changed."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError, apply, restore
from sucor_nipype.interfaces import ApplySuCor
from tests.support import (
    OPPOSED,
    Dataset,
    call,
    flag_codes,
    read_json,
    save_scan,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)


@pytest.fixture(autouse=True)
def field(in_own_folder):
    nb.save(small_estimate().fieldmap, "field.nii")


def applied(scan, *flags):
    return call("apply", scan, "--fieldmap", "field.nii", "-o", "out.nii", *flags)


def filled(value):
    return with_data(small_pair()[0], np.broadcast_to(value, small_pair()[0].shape))


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("sub-1_task-a_part-phase_bold", {}),
        ("sub-1_task-a_rec-phase_sbref", {}),
        ("sub-1_task-a_phase", {}),
        ("scan", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}),
        ("scan", {"Units": "rad"}),
        ("unmarked", {}),
    ],
)
def test_a_phase_is_refused_however_it_is_marked(capsys, name, keys):
    phase = filled(np.random.default_rng(0).uniform(-np.pi, np.pi, small_pair()[0].shape))
    scan = save_scan(f"{name}.nii", phase, "j", **keys)
    assert applied(scan) == 1
    assert "is a phase image" in capsys.readouterr().err
    with pytest.raises(SucorError, match="real and imaginary"):
        ApplySuCor(in_file=scan, fieldmap="field.nii").run()


def test_real_and_imaginary_parts_give_the_phase_as_the_remedy_says():
    magnitude, parts = values(small_pair()[0]), []
    for part, factor in ("real", np.cos(2.5)), ("imag", np.sin(2.5)):
        assert (
            applied(save_scan(f"sub-1_part-{part}_bold.nii", filled(magnitude * factor), "j")) == 0
        )
        parts.append(values("out.nii")[values(small_estimate().mask) > 0])
    assert np.median(np.arctan2(parts[1], parts[0])) == pytest.approx(2.5, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("sub-1_ADC", {}),
        ("sub-1_T2starmap", {}),
        ("scan", {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "FA"]}),
        ("sub-1_asl", {"Units": "mL/100g/min"}),
    ],
)
def test_a_map_is_moved_but_not_modulated(name, keys):
    assert applied(save_scan(f"{name}.nii", filled(7), "j", **keys)) == 0
    assert values("out.nii") == pytest.approx(7, abs=1e-3)


def test_of_an_asl_series_only_the_cbf_volumes_are_not_modulated():
    Path("sub-1_aslcontext.tsv").write_text("volume_type\nm0scan\ncbf\n")
    assert applied(save_scan("sub-1_asl.nii", stack(filled(7), filled(7)), "j")) == 0
    assert values("out.nii")[..., 1] == pytest.approx(7, abs=1e-3)
    assert values("out.nii")[..., 0].max() > 9


def test_our_own_output_is_not_corrected_again_in_silence(capsys):
    once = apply(small_pair()[0], small_estimate().fieldmap, "j", 0.05)
    with pytest.warns(UserWarning, match="already corrected"):
        apply(once, small_estimate().fieldmap, "j", 0.05)
    applied(save_scan("once.nii", once, "j"))
    assert "already corrected" in capsys.readouterr().err


def test_a_run_that_another_tool_corrected_is_flagged_and_not_called_reversed():
    dataset = Dataset("bids")
    dataset.add_subject()
    done = filled(values(small_estimate().corrected))
    dataset.add("func/task-done_bold", "j-", image=done, B0FieldSource="pair")
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0
    sidecar = read_json("out/sub-01/fmap/sub-01_fmapid-pair_desc-preproc_fieldmap.json")
    assert flag_codes(sidecar) == {"already_corrected"}
    assert [flag["Reason"].split()[0] for flag in sidecar["Flags"]] == [
        "sub-01_task-done_bold.nii.gz"
    ]


def save_opposed(bvec=(1, 0, 0), **keys):
    for name, image, code in zip("ab", small_pair(), OPPOSED, strict=True):
        own = {"EchoTime": 0.08} | (keys if name == "b" else {})
        save_scan(f"{name}.nii", stack(image, image), code, bvals=[0, 1000], **own)
    np.savetxt("b.bvec", np.transpose([[0, 0, 0], bvec]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bvec": (0.8, 0.6, 0)}, "b-vectors"),
        ({"EchoTime": 0.11}, "EchoTime"),
        ({"ImageType": ["REAL"]}, "parts"),
    ],
)
def test_other_measurements_are_not_merged(capsys, change, cause):
    save_opposed(**change)
    assert applied("a.nii", "--opposite", "b.nii") == 1
    assert cause in capsys.readouterr().err


def test_a_gradient_and_its_reverse_are_one_measurement():
    save_opposed(bvec=(-1, 0, 0))
    assert applied("a.nii", "--opposite", "b.nii") == 0


@pytest.mark.parametrize("scale", [0.02, -0.3])
def test_restoration_keeps_the_mean_of_real_values(scale):
    random, brain = np.random.default_rng(0), values(small_estimate().mask) > 0
    pair = [
        stack(image, with_data(image, random.normal(scale * values(image), 60)))
        for image in small_pair()
    ]
    b0, weak = values(restore(pair, small_estimate().fieldmap, OPPOSED, 0.05))[brain].mean(axis=0)
    assert weak / b0 == pytest.approx(scale, rel=0.05)
