"""Runs in the T1w's space, their tissue confounds, and what a failed alignment leaves."""

import shutil
import subprocess
from itertools import permutations, product
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nibabel.affines import apply_affine

from benchmarks.t1w import measures
from sucor_nipype.core.space.rigid import rigid_matrix
from sucor_nipype.io import itk
from sucor_nipype.simulation.sessions import two_sessions
from tests.conftest import for_all_workers
from tests.support import (
    Dataset,
    call,
    flag_codes,
    need,
    read_json,
    run_command,
    unavailable,
    values,
)

BOTH = "--output-spaces", "native", "T1w"
ORDERS = [np.c_[a, flips] for a in permutations(range(3)) for flips in product((1, -1), repeat=3)]


def app(*flags, bids="bids", out="out"):
    return call("app", bids, out, "participant", "--nprocs", 1, *flags)


def copy_siemens(data, *folders, root=Path("bids")):
    for folder in "anat", *folders:
        (target := root / "sub-siemens" / folder).mkdir(parents=True)
        for path in (data / "bids/sub-siemens" / folder).iterdir():
            shutil.copyfile(path, target / path.name)
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    return root / "sub-siemens/anat/sub-siemens_T1w.nii.gz"


def moved(path, motion):
    image = nb.load(path)
    nb.save(nb.Nifti1Image(values(image).astype("f4"), motion @ image.affine), path)


@pytest.fixture(scope="module")
def siemens(data, tmp_path_factory):
    with for_all_workers(tmp_path_factory, "siemens") as folder:
        if not (folder / "out/sub-siemens.html").exists():
            copy_siemens(data, "fmap", "func", "dwi", root=folder / "bids")
            events = folder / "bids/sub-siemens/func/sub-siemens_task-faces_events.tsv"
            events.write_text("onset\tduration\ttrial_type\n6\t10\tfaces\n")
            assert app(*BOTH, "--merge-dwi", bids=folder / "bids", out=folder / "out") == 0
    return folder


def test_nilearn_and_the_validator_take_the_real_subject(siemens):
    (bold,) = siemens.glob("out/*/func/*space-T1w_desc-preproc_bold.nii.gz")
    loader = need("nilearn.interfaces.fmriprep").load_confounds_strategy
    wanted = {"simple": "csf", "scrubbing": "white_matter_power2", "compcor": "a_comp_cor_01"}
    for preset, column in wanted.items():
        assert loader(str(bold), preset)[0][column].std() > 0
    models, runs, events, confounds = need("nilearn.glm.first_level").first_level_from_bids(
        siemens / "bids",
        "faces",
        "T1w",
        derivatives_folder=str(siemens / "out"),
        slice_time_ref=0.5,
    )
    models[0].fit(runs[0], events[0], confounds[0][0][["trans_z", "csf"]])
    assert models[0].compute_contrast("faces").shape == nb.load(bold).shape[:3]
    assert run_command("bids-validator-deno", siemens / "out").returncode == 0


def test_the_real_mask_has_no_scalp_and_the_runs_share_their_place(siemens):
    masks = [*map(nb.load, siemens.glob("out/*/func/*mask.nii.gz"))]
    volumes = [values(mask).sum() * np.prod(mask.header.get_zooms()) / 1000 for mask in masks]
    assert len(volumes) == 2 and all(1400 < ml < 1850 for ml in volumes)
    series = sorted(siemens.glob("out/*/dwi/*space-T1w_desc-preproc_dwi.nii.gz"))
    ap, pa, merged = images = [*map(nb.load, series)]
    assert all(np.array_equal(image.affine, ap.affine) for image in images)
    assert nb.aff2axcodes(ap.affine) == ("L", "P", "S") and merged.shape[3] == 32
    assert np.corrcoef(ap.dataobj[..., 0].ravel(), pa.dataobj[..., 0].ravel())[0, 1] > 0.97
    keys = read_json(str(series[0]).replace(".nii.gz", ".json"))
    assert (siemens / "out" / keys["SpatialReference"].removeprefix("bids::")).exists()
    assert keys.keys().isdisjoint({"SliceTiming", "PhaseEncodingDirection"})
    for ending in "dwiref.nii.gz", "desc-brain_mask.nii.gz", "desc-preproc_dwi.bvec":
        assert series[0].with_name(f"sub-siemens_dir-AP_space-T1w_{ending}").exists()
    page = (siemens / "out/sub-siemens.html").read_text()
    assert all(f"_desc-{kind}_" in page for kind in ("carpet", "tsnr", "fa"))


def main_directions(base):
    """By MRtrix, in the world's axes, and scaled by the FA."""
    tables = "-fslgrad", f"{base}.bvec", f"{base}.bval"
    subprocess.run(
        ["dwi2tensor", "-quiet", "-force", "-iter", "0", *tables, f"{base}.nii.gz", "t.mif"],
        check=True,
    )
    subprocess.run(["tensor2metric", "-quiet", "-force", "t.mif", "-vector", "v.nii"], check=True)
    return nb.Nifti1Image(np.nan_to_num(values("v.nii")), nb.load("v.nii").affine)


@pytest.mark.parametrize(
    "order", [pytest.param(n, marks=() if n == 29 else pytest.mark.slow) for n in range(48)]
)
def test_tensors_turn_with_the_t1w(data, order):
    shutil.which("dwi2tensor") or unavailable("MRtrix is not installed")
    t1w, axis = copy_siemens(data, "dwi"), np.random.default_rng(order).normal(size=3)
    turn = rigid_matrix(np.r_[np.radians(20) * axis / np.linalg.norm(axis), 5, -8, 12])
    nb.save(
        nb.Nifti1Image(values(t1w), turn @ nb.load(t1w).affine).as_reoriented(ORDERS[order]), t1w
    )
    for path in Path("bids").rglob("*dwi.nii.gz"):  # MRtrix stores the series another way
        base, strides = str(path)[:-7], (ORDERS[7 * order % 48][:, 0] + 1) * ORDERS[order][:, 1]
        tables, keys = (f"{base}.bvec", f"{base}.bval"), f"{base}.json"
        both = (
            "-fslgrad",
            *tables,
            "-json_import",
            keys,
            "-export_grad_fsl",
            *tables,
            "-json_export",
            keys,
        )
        command = ["mrconvert", "-quiet", "-force", path, "a.nii.gz", *both]
        subprocess.run([*command, "-strides", ",".join(map(str, [*strides, 4]))], check=True)
        shutil.move("a.nii.gz", path)
    assert app(*BOTH, "--no-realign") == 0

    base = "out/sub-siemens/dwi/sub-siemens_dir-AP"
    to_run = itk.read_affine(Path(f"{base}_from-preproc_to-T1w_mode-image_xfm.txt"))
    assert np.trace((to_run @ turn)[:3, :3]) > 1 + 2 * np.cos(np.radians(3))
    raw, turned = (main_directions(f"{base}{s}_desc-preproc_dwi") for s in ("", "_space-T1w"))
    mask = values(f"{base}_space-T1w_desc-brain_mask.nii.gz") > 0
    voxels = np.argwhere(mask & (np.linalg.norm(values(turned), axis=-1) > 0.5))
    places = apply_affine(np.linalg.solve(raw.affine, to_run @ turned.affine), voxels)
    near = np.linalg.norm(places - np.rint(places), axis=1) < 0.3
    found, before = (
        values(turned)[*voxels[near].T],
        values(raw)[*np.rint(places[near]).astype(int).T],
    )
    expected = before @ to_run[:3, :3]
    cosines = np.abs((found * expected).sum(axis=1)) / np.prod(
        np.linalg.norm([found, expected], axis=2), 0
    )
    assert near.sum() > 100 and np.degrees(np.arccos(np.median(cosines))) < 3


def test_two_sessions_agree_and_their_tissue_masks_are_pure():
    subject = two_sessions(0, voxel=3.2)
    subject.save(Path("bids"))
    assert app(*BOTH) == 0
    *apart, off, held, dice, white, fluid = measures(subject, Path("out"))
    assert max(apart) < 0.3 and off < 0.4
    assert held > 0.99 and dice > 0.95 and min(white, fluid) > 0.95

    # An earlier session's T1w would put later results in another space.
    (new := Path("bids/sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz")).rename(
        new.with_name("sub-01_ses-1_acq-b_T1w.nii.gz")
    )
    assert app(*BOTH, "--session-label", 2) == 1
    assert app("--overwrite", "--session-label", 2, "--no-realign") == 0
    left = {path.parts[2] for path in Path("out/sub-01").glob("ses-*/**/*T1w_desc*")}
    assert left == {"ses-1"} and [*Path("out").glob("sub-01/ses-1/anat/*T1w.nii.gz")]


@pytest.mark.parametrize("folders", [("fmap", "func"), ("func",)], ids=["pair", "no field"])
def test_a_mirrored_t1w_gives_nothing_in_its_space(data, capsys, folders):
    moved(copy_siemens(data, *folders), np.diag([-1, 1, 1, 1]))
    assert app(*BOTH, "--no-from-anatomy") == 1
    assert "mirrored" in capsys.readouterr().err
    assert not [*Path("out").rglob("*space-T1w*"), *Path("out").rglob("*to-T1w*")]
    (sidecar,) = Path("out").rglob("*preproc_bold.json")
    assert "registration_failed" in flag_codes(read_json(sidecar)["SucorCorrection"])
    assert "csf" not in read_json(*Path("out").rglob("*confounds_timeseries.json"))


def test_a_run_with_no_field_reaches_the_t1w_alone(data):
    copy_siemens(data, "func")
    assert app("--output-spaces", "anat", "--no-from-anatomy") == 0
    names = [path.name for path in Path("out/sub-siemens/func").glob("*.nii.gz")]
    assert len(names) == 3 and all("_space-T1w_" in name for name in names)
    assert "a_comp_cor_00" in read_json(*Path("out").rglob("*faces_desc-confounds_timeseries.json"))
    next(Path("bids").rglob("*bold.nii.gz")).unlink()
    assert app("--output-spaces", "anat", "--no-from-anatomy") == 0


@pytest.mark.parametrize(
    ("space", "words"), [("T1w", "has no readable T1w"), ("MNI152NLin2009cAsym:res-2", "fMRIPrep")]
)
def test_a_space_that_cannot_be_had_is_refused_before_any_work(capsys, space, words):
    Dataset("bids").add_subject()
    assert app("--output-spaces", space) == 1
    assert words in capsys.readouterr().err and not [*Path("out").rglob("*.nii.gz*")]
