"""Eddy currents, head motion and outlier slices in diffusion series."""

import csv
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from benchmarks.diffusion import found_in, save
from benchmarks.picture import fractional_anisotropy
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.io.motion import as_motions, read_motion
from sucor_nipype.io.nifti import open_image
from sucor_nipype.motion.model import read_model
from sucor_nipype.simulation.diffusion import (
    TABLES,
    DiffusionSession,
    diffusion_series,
    gradient_table,
)
from tests.dwi import TARGETS, corrected, field, save_dwi, scores, series
from tests.support import (
    Dataset,
    call,
    flag_codes,
    ncc,
    read_json,
    reoriented,
    rms,
    run_command,
    values,
    with_data,
)


def by_command(*flags):
    nb.save(field(), "field.nii")
    return call("apply", "dwi.nii", "--fieldmap", "field.nii", "-o", "out.nii", *flags)


def fitted(case, image=None):
    nb.save(field(), "field.nii")
    path = save_dwi("dwi.nii", case, image)
    outputs = ApplySuCor(in_file=path, fieldmap="field.nii", realign=True).run().outputs
    return read_model(Path(outputs.out_series_transform)), outputs


@cache
def usual():
    return corrected(series())


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.slow_after(3)
def test_any_table_is_taken_and_the_series_comes_nearer_the_truth(kind):
    case = series(kind)
    fit, outputs = fitted(case)
    before, after = case.error_mm(), case.error_mm(*found_in(fit))
    assert after.mean() < (0.8 * before.mean() if kind == "three" else min(0.6, before.mean() / 2))
    assert after[case.bvals.argmin()] < 0.01
    bvecs, felt = np.loadtxt(outputs.out_bvec), (case.gradients[:, None] @ case.motions[:, :3, :3])
    assert np.abs(bvecs.T - felt[:, 0] * [-1, 1, 1]).max() < np.radians(
        1.5 if kind == "three" else 1
    )
    assert not bvecs[:, ~case.gradients.any(axis=1)].any()
    said = "".join(read_json(outputs.out_json)["SucorCorrection"]["Warnings"])
    assert ("outlier replacement was left out" in said) == (kind == "three")


def test_slices_that_lost_signal_are_replaced_with_their_multiband_group():
    case, result = series(), usual()
    found, in_brain = result.extra["outliers"], case.brain.sum(axis=(0, 1)) > 150
    assert found[(case.losses > 0) & in_brain].all()
    assert not found[case.losses == 0].any()
    assert np.array_equal(*np.split(found, 2, axis=1))

    def darkest(image):
        sums = (values(image) * case.brain[..., None]).sum(axis=(0, 1))[in_brain][:, case.bvals > 0]
        return (sums / np.median(sums, axis=1, keepdims=True)).min()

    assert darkest(corrected(case, realign=False)) < 0.6 < 0.8 < darkest(result)


def test_a_still_series_with_no_eddy_currents_is_left_as_it_is():
    case = series(restless=0, dropouts=0, eddy_mm=0)
    fit, _ = fitted(case)
    assert case.error_mm(*found_in(fit)).mean() < 0.2
    assert not fit.outliers.mask.any()


@pytest.mark.parametrize(("kind", "seed"), [("twelve", 19), ("three", 15)])
def test_anisotropy_that_a_sparse_table_cannot_predict_is_not_taken_for_motion(kind, seed):
    save(case := diffusion_series(seed, kind, still=True), Path())
    outputs = ApplySuCor(in_file="dwi.nii", fieldmap="field.nii", realign=True).run().outputs
    fit = read_model(Path(outputs.out_series_transform))
    assert case.error_mm(*found_in(fit)).mean() < 0.2


@pytest.mark.slow
def test_a_still_series_keeps_its_fa():
    case, scanner = series(restless=0, dropouts=0, eddy_mm=0), DiffusionSession(2000, 0, voxel=4.0)
    scanner.snr = np.inf
    clean = scanner.acquire((case.bvals, case.gradients), restless=0)
    truth, plain, ours = (
        fractional_anisotropy(
            values(image)[case.brain], case.bvals, image.extra.get("bvecs", case.bvecs)
        )
        for image in (
            corrected(clean, realign=False),
            corrected(case, realign=False),
            corrected(case),
        )
    )
    assert 0 < np.abs(ours - truth).mean() < 1.05 * np.abs(plain - truth).mean()


def test_a_jerk_just_after_the_only_b0_is_found():
    scanner = DiffusionSession(2000, 0.7, voxel=4.0)
    scanner.head_motion = lambda count, _: np.outer(np.arange(count) > 0, [2, -1, 1.5, 2, -2, 2.0])
    case = scanner.acquire(gradient_table("twelve", scanner.random))
    fit, _ = fitted(case)
    assert case.error_mm(*found_in(fit)).mean() < 1 < case.error_mm().mean() / 3


@pytest.mark.parametrize("axcodes", ["RAS", "PSL", "SLA"])
def test_the_storage_order_changes_nothing(axcodes):
    case = series()
    image, code = reoriented(case.series, case.direction, axcodes)
    axes = image.affine[:3, :3] / image.header.get_zooms()[:3]
    axes[:, 0] *= -np.sign(np.linalg.det(axes))  # FSL's first axis
    order = np.array(nb.aff2axcodes(image.affine)) == "S"
    keys = case.metadata | {"PhaseEncodingDirection": code}
    keys["SliceEncodingDirection"] = "ijk"[order.argmax()]
    other = corrected(case, image, code, bvecs=axes.T @ case.gradients.T, metadata=keys)
    gap = values(reoriented(other, "j", "LAS")[0]) - values(usual())
    assert rms(gap) < 1e-3 * values(usual()).std()
    assert np.allclose(
        axes @ other.extra["bvecs"], usual().extra["bvecs"] * [[-1], [1], [1]], 0, 1e-4
    )


def test_threads_change_nothing():
    assert np.array_equal(values(corrected(series(), nthreads=2)), values(usual()))


@pytest.mark.parametrize("spoil", ["blank", "dark slices"])
def test_a_spoilt_first_b0_does_not_give_the_head_position(spoil):
    case = series("shells")
    data = values(case.series).copy()
    data[:, :, :: 1 if spoil == "blank" else 2, 0] *= 0 if spoil == "blank" else 0.2
    fit, _ = fitted(case, with_data(case.series, data))
    second = np.flatnonzero(case.bvals == 0)[1]
    motions, eddy = found_in(fit)
    assert np.allclose(motions[second], np.eye(4), atol=1e-3)
    assert case.error_mm(motions @ case.motions[second], eddy)[1:].mean() < 0.6


FAULTS = {
    "has no bval file": lambda: Path("dwi.bval").unlink(),
    "has no bvec file": lambda: Path("dwi.bvec").unlink(),
    "dwi.bvec": lambda: np.savetxt("dwi.bvec", series("twelve").bvecs[:, 1:]),
    "as bright as": lambda: [
        np.savetxt(name, np.roll(np.loadtxt(name), 1, -1)) for name in ("dwi.bval", "dwi.bvec")
    ],
}


@pytest.mark.parametrize("cause", FAULTS)
def test_with_a_table_that_does_not_fit_only_the_field_is_applied_and_it_says_why(cause, capsys):
    save_dwi("dwi.nii", series("twelve"))
    assert by_command() == 0
    assert "--realign corrects them" in "".join(capsys.readouterr())
    plain = values("out.nii").copy()
    FAULTS[cause]()
    assert by_command("--realign") == 0
    record = read_json("out.json")["SucorCorrection"]
    assert record["Status"] == "check"
    assert cause in record["Reasons"][0]
    assert np.array_equal(values("out.nii"), plain)


def test_a_series_that_lost_too_many_slices_is_flagged():
    save_dwi("dwi.nii", series(dropouts=80))
    assert by_command("--realign") == 0
    assert "were outliers" in read_json("out.json")["SucorCorrection"]["Reasons"][0]


def test_the_next_command_can_start_from_the_output_and_no_input_is_replaced(capsys):
    save_dwi("dwi.nii", series("twelve"))
    assert by_command("--realign") == 0
    assert np.array_equal(np.loadtxt("out.bval"), series("twelve").bvals)
    assert read_json("out.json")["PhaseEncodingDirection"] == "j-"
    before = Path("dwi.bvec").read_text()
    flags = "dwi.nii", "--fieldmap", "field.nii", "--realign", "-o", "dwi.nii.gz"
    assert call("apply", *flags) == 1
    assert "dwi.bvec" in capsys.readouterr().err
    assert Path("dwi.bvec").read_text() == before


def two_runs(mirror=(1, 1, 1)):
    """The head moved between them, and the second has another gain."""
    dataset, runs = Dataset("bids"), (series("half"), series("half", "j", offset=1.5))
    for case, label, gain, signs in zip(runs, ("AP", "PA"), (1, 1.3), (1, mirror), strict=True):
        path = dataset.root / f"sub-01/dwi/sub-01_dir-{label}_dwi.nii.gz"
        image = with_data(case.series, gain * values(case.series))
        save_dwi(path, case, image, (case.bvecs.T * signs).T)
    assert call("app", "bids", "out", "participant", "--realign", "--merge-dwi", "--nprocs", 1) == 0
    return runs, read_json(*Path("out").rglob("*preproc_fieldmap.json"))


def test_runs_that_share_a_field_come_out_in_one_position_and_are_merged():
    runs, record = two_runs()
    folder, brain = Path("out/sub-01/dwi"), runs[0].brain
    ap = open_image(folder / "sub-01_dir-AP_desc-preproc_dwi.nii.gz")
    for case, table in zip(runs, sorted(folder.glob("*motion*.tsv")), strict=True):
        motions = np.array(as_motions(read_motion(table), ap))
        # A shift along PE between the polarities is a constant field.
        motions[:, 1, 3] += np.mean(case.motions[:, 1, 3] - motions[:, 1, 3]) * (case is runs[1])
        assert case.error_mm(motions, case.eddy).mean() < 0.7
    pa = values(folder / "sub-01_dir-PA_desc-preproc_dwi.nii.gz")[..., 0]
    fits = [ncc(ap.first()[brain], np.roll(pa, step, 1)[brain]) for step in (0, 1, -1)]
    assert fits[0] > 0.8 > max(fits[1:])
    assert runs[1].error_mm(None, runs[1].eddy)[0] > 2
    assert "gradient_table" not in flag_codes(record)

    merged = folder / "sub-01_desc-preproc_dwi"
    first, second = np.split(values(f"{merged}.nii.gz")[brain], 2, axis=1)
    assert np.array_equal(first, values(ap.image)[brain])
    assert second.mean() == pytest.approx(first.mean(), rel=0.02)
    assert np.loadtxt(f"{merged}.bvec").shape == (3, len(np.loadtxt(f"{merged}.bval")))

    found = record["Targets"][0]["Diffusion"]
    table = next(folder.glob("*AP*confounds_timeseries.tsv")).read_text().splitlines()
    counts = [float(row["outlier_slices"]) for row in csv.DictReader(table, delimiter="\t")]
    assert counts == [*map(len, found["OutlierSlices"])]
    assert sum(counts) > 0 == found["EddyCurrentMm"][0] < 0.3 < np.mean(found["EddyCurrentMm"])
    page = Path("out/sub-01.html").read_text()
    assert all(words in page for words in ("Outlier slices", "Leemans", "eddy-current"))
    assert run_command("bids-validator-deno", "out").returncode == 0


def test_equal_bvec_files_are_not_trusted_against_the_images():
    assert "gradient_table" in flag_codes(two_runs(mirror=(-1, -1, 1))[1])


@pytest.mark.parametrize("case", TARGETS)
@pytest.mark.slow_after(1)
def test_the_reference_simulations(data, case):
    scans = [data / f"dwi/{case}/{name}.nii.gz" for name in ("dwi", "reverse")]
    assert call("estimate", *scans, "-o", "field") == 0
    flags = "--fieldmap", "field/fieldmap.nii.gz", "--realign", "-o", "out.nii"
    assert call("apply", scans[0], *flags) == 0
    assert np.less_equal(scores(data, case, "out.nii", "out.bvec"), TARGETS[case]).all()


@pytest.mark.slow
def test_the_real_pair_together_and_each_series_alone(data):
    Path("dwi.json").write_text('{"bold": {"task": "none"}, "t1w": {"run": 9}}')
    flags = "--participant-label", "siemens", "--bids-filter-file", "dwi.json", "--nprocs", 1
    assert call("app", data / "bids", "out", "participant", "--realign", *flags) == 0
    together = sorted(Path("out").rglob("*preproc_dwi.nii.gz"))
    assert np.less_equal(scores(data, "siemens", *together), (0.46, 0.62)).all()
    (fieldmap,) = Path("out").rglob("*pepolardwi_desc-preproc_fieldmap.nii.gz")
    for number, scan in enumerate(sorted(data.glob("bids/sub-siemens/dwi/*.nii.gz"))):
        assert call("apply", scan, "--fieldmap", fieldmap, "--realign", "-o", f"{number}.nii") == 0
    assert scores(data, "siemens", "0.nii", "1.nii")[0] <= 0.9


@pytest.mark.parametrize("seed", [1, 3, 7])
def test_rounding_errors_are_not_amplified(seed):
    case = series()
    errors = np.random.default_rng(seed).normal(0, 2e-7, case.series.shape)
    other = corrected(case, with_data(case.series, values(case.series) * (1 + errors)))
    assert rms(values(other) - values(usual())) < 1e-4 * values(usual()).std()
