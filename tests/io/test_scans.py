"""Directions, readout times, b-values, and images that must be refused."""

import gzip
import resource
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError
from sucor_nipype.io.encoding import Remedies, read_encoding
from sucor_nipype.io.scans import load_scan
from sucor_nipype.options import Options
from tests.support import (
    call,
    need,
    read_json,
    run_command,
    save_pair,
    save_scan,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)

TIMINGS = [
    {"TotalReadoutTime": 0.04, "EffectiveEchoSpacing": 0.001},
    {"EstimatedTotalReadoutTime": 0.03, "EffectiveEchoSpacing": 0.001},
    {"EffectiveEchoSpacing": 0.0006},
    {"EstimatedEffectiveEchoSpacing": 0.0007},
    {"EchoSpacing": 0.0012, "ParallelReductionFactorInPlane": 3},
    {"WaterFatShift": 9.2, "EPIFactor": 35, "ImagingFrequency": 127.7},
    {"WaterFatShift": 9.2, "EPIFactor": 35, "MagneticFieldStrength": 3},
    {},
]


def encoding_of(metadata, **options):
    stated = {"PhaseEncodingDirection": "j-"} | metadata
    return read_encoding(stated, (38, 46, 32), "scan.nii", Options(**options), Remedies())[0]


@pytest.mark.parametrize("estimates", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_readout_times_follow_sdcflows(timing, estimates):
    nb.save(small_pair()[0], "scan.nii")
    theirs = need("sdcflows.utils.epimanip").get_trt(
        {"PhaseEncodingDirection": "j-"} | timing,
        "scan.nii",
        use_estimate=estimates,
        fallback=0.0123,
    )
    ours = encoding_of(
        timing, use_estimated_readout_time=estimates, fallback_total_readout_time=0.0123
    )
    assert ours.readout_time == pytest.approx(theirs)


def test_numbers_in_quotes_are_numbers():
    assert (
        encoding_of({"TotalReadoutTime": " 0.05", "PhaseEncodingDirection": "J- "}).voxels_per_hz
        == -0.05
    )


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({}, "lacks TotalReadoutTime.*--readout-time"),
        ({"EstimatedTotalReadoutTime": 0.05}, "--use-estimated-readout-time"),
        ({"TotalReadoutTime": 50}, "looks like milliseconds"),
        ({"TotalReadoutTime": -0.05}, "must be a positive number"),
        ({"TotalReadoutTime": True}, "must be a positive number"),
        ({"TotalReadoutTime": "0,05"}, "must be a positive number"),
        ({"TotalReadoutTime": 0.05, "PhaseEncodingDirection": "AP"}, "Use i, i-"),
        (
            {"TotalReadoutTime": 0.05, "PhaseEncodingDirection": None},
            "lacks PhaseEncodingDirection.*--pe-dir",
        ),
    ],
)
def test_missing_or_senseless_keys_are_named(metadata, message):
    with pytest.raises(SucorError, match=rf"scan\.nii: .*{message}"):
        encoding_of(metadata)


def test_a_readout_time_that_eddy_rejects_gets_a_warning():
    scan = load_scan(save_scan("scan.nii", small_pair()[0], "j", 0.25), Options())
    assert "eddy accepts only" in scan.warnings()[0]


def test_a_fallback_is_recorded_as_nominal_and_its_mixing_is_warned_of():
    pos = save_pair(".")[0]
    neg = save_scan("neg.nii.gz", small_pair()[1], "j-", readout=None)
    assert (
        call(
            "estimate",
            pos,
            neg,
            "-o",
            "out",
            "--method",
            "ot",
            "--fallback-total-readout-time",
            0.1,
        )
        == 0
    )
    sidecar = read_json("out/sucor.json")
    assert sidecar["NominalScale"]
    assert [scan["TotalReadoutTime"] for scan in sidecar["Scans"]] == [0.05, 0.1]
    assert "mixed with real ones" in sidecar["Warnings"][-1]


@pytest.mark.parametrize(
    ("bvals", "threshold", "chosen"),
    [
        ([5], 100, [0]),
        ([10, 1000, 10], 100, [0, 2]),
        ([2000, 0, 2000], 100, [1]),
        ([150, 0, 900], 200, [0, 1]),
    ],
)
def test_one_threshold_chooses_the_unweighted_volumes(bvals, threshold, chosen):
    path = save_scan("x_epi.nii", stack(*[small_pair()[0]] * len(bvals)), "j", bvals=bvals)
    assert load_scan(path, Options()).unweighted(Options(b0_threshold=threshold)) == chosen


def test_weighted_volumes_do_not_reach_the_estimate(capsys):
    _, neg = small_pair()
    weighted = with_data(neg, values(neg)[::-1] / 4)
    paths = [
        save_pair(".")[0],
        save_scan("x_epi.nii", stack(weighted, neg, weighted), "j-", bvals=[2000, 5, 2000]),
    ]
    assert call("estimate", *paths, "-o", "out") == 0
    assert values("out/fieldmap.nii.gz") == pytest.approx(
        values(small_estimate().fieldmap), abs=1e-3
    )
    assert call("estimate", *paths, "-o", "out", "--b0-threshold", 1) == 1
    assert "its lowest is 5. Raise --b0-threshold" in capsys.readouterr().err


def flipped_byte(raw):
    return raw[:-9000] + bytes([raw[-9000] ^ 1]) + raw[-8999:]


DAMAGE = {
    "empty": lambda raw: b"",
    "cut_in_the_header": lambda raw: raw[:40],
    "cut_in_the_data": lambda raw: raw[: len(raw) // 2],
    "short_inside_the_gzip": lambda raw: gzip.compress(gzip.decompress(raw)[:-10]),
    "corrupted": flipped_byte,
    "not_nifti": lambda raw: b"<html>" * 100,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_image_is_refused_by_name(capsys, damage):
    pos, neg = save_pair(".")
    neg.write_bytes(DAMAGE[damage](neg.read_bytes()))
    assert call("estimate", pos, neg, "-o", "out") == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("sucor-estimate: error: neg.nii.gz: is ")
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.zeros((8, 8, 8)), "blank"),
        (np.ones((8, 8, 8), np.complex64), "magnitude"),
        (np.ones((8, 8, 8, 1, 3)), "shape"),
    ],
)
def test_an_image_that_is_no_scan_is_refused(capsys, data, cause):
    assert (
        call("estimate", *save_pair(".", [nb.Nifti1Image(data, np.eye(4))] * 2), "-o", "out") == 1
    )
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((2000, 2000, 2000), "past the limit"),
        ((64, 64, 64, 10**6), "past the limit"),
        ((600, 600, 600), "truncated"),
    ],
)
def test_a_huge_header_is_refused_before_allocating(shape, cause):
    pos, neg = save_pair(".")
    header = nb.Nifti2Header()
    header.set_data_shape(shape)
    neg.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    cap = 700 * 2**20
    result = run_command(
        "sucor-estimate",
        pos,
        neg,
        "-o",
        "out",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    assert result.returncode == 1
    assert result.stderr.startswith("sucor-estimate: error: neg.nii.gz")
    assert cause in result.stderr


def test_a_dwi_without_bvals_can_be_corrected_but_cannot_make_a_field(capsys):
    dwi = save_scan("x_dwi.nii.gz", stack(*[small_pair()[1]] * 2), "j-")
    nb.save(small_estimate().fieldmap, "field.nii")
    assert call("apply", dwi, "--fieldmap", "field.nii", "-o", "out.nii") == 0
    assert call("estimate", save_pair(".")[0], dwi, "-o", "out") == 1
    assert "x_dwi.nii.gz: has no bval file" in capsys.readouterr().err
