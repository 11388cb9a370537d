"""sucor-eddy: eddy's command line, its files, and its real clients."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.dwi import TARGETS, corrected, field, save_for_eddy, scores, series
from tests.support import (
    as_fsl,
    call,
    contents,
    ncc,
    read_json,
    stack,
    unavailable,
    values,
    with_data,
    write_script,
)

CALL = (
    *("--imain=dwi", "--mask=mask", "--acqp=acqp.txt", "--index=index.txt"),
    *("--bvecs=bvecs", "--bvals=bvals", "--out=out"),
)


@pytest.mark.parametrize("flip", [1, -1])
def test_its_files_follow_eddys_conventions_in_both_handednesses(flip, capsys):
    case = save_for_eddy("shell", flip)
    flags = "--field=hz", "--repol", "--cnr_maps", "--residuals", "--slspec=slspec.txt"
    assert call("eddy", *CALL, *flags, "--flm=quadratic", "--data_is_shelled", "--niter=5") == 0
    assert "warning" not in capsys.readouterr().err
    inside = case.brain[::flip]
    assert ncc(values("out.nii.gz")[inside], values(corrected(case))[::flip][inside]) > 0.999

    # A point p of the first volume lies at R p + t, along FSL's axes, about the grid's middle.
    parameters, to_fsl = np.loadtxt("out.eddy_parameters"), np.diag([-1, 1, 1])
    rotations = Rotation.from_euler("XYZ", -parameters[:, 3:6]).as_matrix()
    assert np.abs(rotations - to_fsl @ case.motions[:, :3, :3] @ to_fsl).max() < 0.012
    middle = case.series.affine @ [*(np.array(inside.shape) - 1) / 2, 1]
    shifts = (case.motions @ middle - middle)[:, :3] @ to_fsl
    assert np.abs(parameters[:, :3] - shifts).mean() < 0.2 < np.abs(shifts).mean() / 2
    assert parameters.shape[1] == 16
    assert not parameters[case.bvals == 0, 6:].round(2).any()
    rotated = np.einsum("vji,jv->iv", rotations, case.bvecs)
    assert np.allclose(np.loadtxt("out.eddy_rotated_bvecs"), rotated, atol=1e-4)

    points = case.series.affine @ np.c_[np.argwhere(case.brain), np.ones(inside.sum())].T
    distances = np.sqrt(np.square(case.motions @ points - points).sum(axis=1).mean(axis=1))
    movement = np.loadtxt("out.eddy_movement_rms")
    assert np.abs(movement[:, 0] - distances).mean() < 0.25
    assert np.loadtxt("out.eddy_restricted_movement_rms")[:, 0].sum() < movement[:, 0].sum()

    outliers, deviations, squares = (
        np.loadtxt(f"out.eddy_outlier_{name}", skiprows=1)
        for name in ("map", "n_stdev_map", "n_sqr_stdev_map")
    )
    dark = (case.losses > 0) & (inside.sum(axis=(0, 1)) > 150)
    assert outliers[dark].all() and (deviations[dark] < -4).all() and (squares[dark] > 4).all()
    assert len(Path("out.eddy_outlier_report").read_text().splitlines()) == outliers.sum()
    raw, mended = values("dwi.nii"), values("out.eddy_outlier_free_data.nii.gz")
    assert np.allclose(mended[:, :, outliers.T == 0], raw[:, :, outliers.T == 0])
    gains = mended.sum(axis=(0, 1)).T[dark] / raw.sum(axis=(0, 1)).T[dark]
    assert (gains > 1.1).all()
    snr, cnr = np.median(values("out.eddy_cnr_maps.nii.gz")[inside], axis=0)
    assert snr > 10 > cnr > 0.3
    weighted = values("out.nii.gz")[inside][:, case.bvals > 0]
    residuals = values("out.eddy_residuals.nii.gz")[inside][:, case.bvals > 0]
    assert 0 < residuals.std(axis=1).mean() < weighted.std(axis=1).mean()


def test_its_tables_are_laid_out_as_a_real_eddys(data):
    save_for_eddy()
    assert call("eddy", *CALL, "--repol") == 0
    for real in (data / "topup_format/eddy").glob("*_[pmr]*"):
        if "report" not in real.name:
            theirs, ours = (
                np.loadtxt(path, skiprows=int("map" in real.name))
                for path in (real, f"out{real.suffix}")
            )
            sizes = {32: 13, 39: series().series.shape[2]}
            assert ours.shape == tuple(sizes.get(size, size) for size in theirs.shape), real.name


@pytest.mark.slow
def test_both_polarities_in_one_file_come_out_in_the_first_volumes_position():
    ap, pa = save_for_eddy("half"), series("half", "j", offset=1.5)
    order = np.arange(2 * len(ap.bvals)).reshape(2, -1).T.ravel()
    data = np.concatenate([values(ap.series), values(pa.series)], axis=-1)
    nb.save(with_data(ap.series, data[..., order]), "dwi.nii")
    nb.save(stack(ap.series.slicer[..., 0], pa.series.slicer[..., 0]), "both.nii")
    for name, parts in ("bvals", (ap.bvals, pa.bvals)), ("bvecs", (ap.bvecs, pa.bvecs)):
        np.savetxt(name, np.hstack(parts)[..., order])
    Path("index.txt").write_text("1 2 " * len(ap.bvals))
    assert call("topup", "--imain=both", "--datain=acqp.txt", "--out=topup") == 0
    assert call("eddy", *CALL, "--topup=topup", "--repol", "--mb=2") == 0
    result = values("out.nii.gz")[ap.brain]
    truth = np.concatenate([ap.motions, pa.motions])[order, :3, :3] * np.outer(*[[-1, 1, 1]] * 2)
    found = Rotation.from_euler("XYZ", -np.loadtxt("out.eddy_parameters")[:, 3:6]).as_matrix()
    assert np.abs(found - truth).max() < 0.015 < np.abs(truth[1] - np.eye(3)).max()
    assert ncc(result[:, 0], result[:, 1]) > 0.85  # each polarity has lost other detail


def test_a_field_on_another_grid_is_placed_by_its_flirt_matrix():
    case = save_for_eddy()
    assert call("eddy", *CALL, "--field=hz") == 0
    right = values("out.nii.gz").copy()
    nb.save(nb.Nifti1Image(values(field())[2:, 3:], case.series.affine), "cut.nii")
    np.savetxt("cut.mat", nb.affines.from_matvec(np.eye(3), [8, 12, 0]))
    assert call("eddy", *CALL, "--field=cut", "--field_mat=cut.mat") == 0
    assert ncc(values("out.nii.gz")[case.brain], right[case.brain]) > 0.9999


def test_what_is_not_done_is_said(capsys):
    save_for_eddy()
    assert call("eddy", *CALL, "--mporder=6", "--rep_noise", "--resamp=jac", "--fep=false") == 0
    warnings = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert len(warnings) == 3
    for words in "--rep_noise is not supported", "--mporder needs", "--repol replaces them":
        assert any(words in line for line in warnings)


BAD = {
    "index.txt": lambda: Path("index.txt").write_text("1 1 1"),
    "names row 3": lambda: Path("index.txt").write_text("3 " * 13),
    "acqp.txt": lambda: Path("acqp.txt").write_text("0 1 0\n"),
    "bvecs": lambda: np.savetxt("bvecs", np.ones((3, 5))),
    "bvals": lambda: Path("bvals").write_text("0 x"),
    "mask": lambda: nb.save(nb.load("mask.nii").slicer[2:], "mask.nii"),
    "hz": lambda: nb.save(field().slicer[2:], "hz.nii"),
    "slspec.txt": lambda: Path("slspec.txt").write_text("0 1\n1 2\n"),
    "dwi.nii": lambda: os.truncate("dwi.nii", 900_000),
}


@pytest.mark.parametrize("named", BAD)
def test_bad_input_gets_one_error_and_no_output(named, capsys):
    save_for_eddy()
    BAD[named]()
    before = contents(Path())
    assert call("eddy", *CALL, "--field=hz", "--slspec=slspec.txt") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
    assert contents(Path()) == before


def test_a_real_eddy_stays_in_use_unless_asked():
    for name in "eddy", "eddy_cuda10.2":
        write_script(f"fsl/bin/{name}", "echo stock")
    fsl = {"FSLDIR": os.path.abspath("fsl"), "PATH": f"{os.path.abspath('fsl/bin')}:{os.defpath}"}
    assert as_fsl("sh", "-c", "eddy; $FSLDIR/bin/eddy", **fsl).stdout.split() == ["stock"] * 2
    names = "eddy", "eddy_openmp", "eddy_cpu", "eddy_cuda10.2", "$FSLDIR/bin/eddy"
    said = as_fsl("--eddy", "sh", "-c", ";".join(f"{n} --version" for n in names), **fsl).stdout
    assert said.count("sucor") == len(names)


def test_nipypes_node_runs_and_finds_its_files():
    save_for_eddy()
    script = """if True:
        from nipype.interfaces import fsl
        outputs = fsl.Eddy(
            in_file="dwi.nii", in_mask="mask.nii", in_acqp="acqp.txt", in_index="index.txt",
            in_bvec="bvecs", in_bval="bvals", repol=True, cnr_maps=True, residuals=True,
        ).run().outputs
        print(*(name for name, value in outputs.get().items() if value))
    """
    result = as_fsl("--eddy", sys.executable, "-c", script)
    assert result.returncode == 0, result.stderr
    wanted = "corrected parameter rotated_bvecs movement_rms outlier_map cnr_maps residuals"
    assert {f"out_{name}" for name in wanted.split()} <= set(result.stdout.split())
    assert "Where a methods text credits eddy" in result.stderr


def test_mrtrix_finishes_a_series_with_no_fsl(data):
    script, case = (
        shutil.which("dwifslpreproc") or unavailable("no MRtrix"),
        data / "dwi/sim_restless",
    )
    keys = read_json(case / "dwi.json")
    first = nb.load(case / "dwi.nii.gz").slicer[..., 0]
    nb.save(stack(first, nb.load(case / "reverse.nii.gz").slicer[..., 0]), "pair.nii")
    tables = "-fslgrad", case / "dwi.bvec", case / "dwi.bval"
    subprocess.run(["mrconvert", "-quiet", case / "dwi.nii.gz", "dwi.mif", *tables], check=True)
    result = as_fsl(
        *("--eddy", script, "dwi.mif", "out.nii", "-rpe_pair", "-se_epi", "pair.nii"),
        *("-pe_dir", keys["PhaseEncodingDirection"], "-readout_time", keys["TotalReadoutTime"]),
        *("-eddy_options", " --repol", "-export_grad_fsl", "out.bvec", "out.bval"),
        PATH=f"{Path(script).parent}:{os.defpath}",  # the script needs the system's Python
    )
    assert result.returncode == 0, result.stderr
    found = scores(data, "sim_restless", "out.nii", "out.bvec")
    assert np.less_equal(found, TARGETS["sim_restless"]).all()


def test_it_obeys_the_flags_that_choose_the_model_and_the_head_position():
    case = save_for_eddy()
    for flag, fixed in ("--niter=0", 16), ("--flm=movement", 10), ("--flm=linear", 6):
        assert call("eddy", *CALL, flag) == 0
        assert (~np.loadtxt("out.eddy_parameters").any(axis=0)).sum() == fixed
    flags = "--field=hz", "--ref_scan_no=9", "--out=last.nii.gz", "--dont_mask_output"
    assert call("eddy", *CALL, *flags) == 0
    assert np.abs(np.loadtxt("last.nii.gz.eddy_parameters")[9, :6]).max() < 1e-6
    assert np.loadtxt("last.nii.gz.eddy_rotated_bvecs")[:, 9] == pytest.approx(case.bvecs[:, 9])
    measured = values("last.nii.gz.eddy_output_mask.nii.gz") > 0
    assert 0.8 < measured.mean() < 1
    assert call("eddy", *CALL, *flags[:2]) == 0
    assert np.array_equal(values("out.nii.gz"), values("last.nii.gz") * measured[..., None])


def test_rows_of_slspec_may_differ_and_timing_that_it_cannot_use_is_told(capsys):
    count = save_for_eddy().brain.shape[2]
    Path("slspec.txt").write_text("0 1 2\n" + "".join(f"{n}\n" for n in range(3, count)))
    assert call("eddy", *CALL, "--slspec=slspec.txt") == 0
    Path("times.json").write_text('{"SliceTiming": [0, 1]}')
    assert call("eddy", *CALL, "--json=times.json") == 0
    assert "times.json has no SliceTiming" in capsys.readouterr().err
