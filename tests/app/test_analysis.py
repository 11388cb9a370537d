"""The next tools' real readers, on the derivatives alone."""

import csv
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from scipy import ndimage

from sucor_nipype.core.space.rigid import rigid_matrix
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.simulation.anatomicals import scan_with_anatomy
from tests.scanner import STILL, Scanner
from tests.support import (
    ROOT,
    Dataset,
    acquire,
    call,
    need,
    read_json,
    run_command,
    save_scan,
    scanner,
    small_estimate,
    stack,
    truth_of,
    unavailable,
    values,
    with_data,
)

LPS = np.array([-1, -1, 1])


def follow(tutorial):
    """Run a tutorial's code as it stands in the manual."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / tutorial).read_text(), re.S | re.M)
    for language, code in blocks:
        if code.startswith("sucor "):
            assert call("app", *code.split()[1:], "--nprocs", 1) == 0
        elif not code.startswith("sucor-demo"):
            command = [sys.executable, "-c"] if language == "py" else ["bash", "-ec"]
            result = subprocess.run([*command, code], capture_output=True, text=True)
            assert result.returncode == 0, result.stderr


def columns(path):
    rows = list(csv.DictReader(Path(path).read_text().splitlines(), delimiter="\t"))
    return {
        name: np.array([row[name].replace("n/a", "nan") for row in rows], float) for name in rows[0]
    }


def test_the_fmri_tutorial_finds_the_activation(demo):
    Path("demo").symlink_to(demo)
    follow("docs/tutorial-fmri.md")
    found = nb.load("tapping_z.nii.gz")
    z, active = (
        values(found),
        values(resample_from_to(nb.load(demo / "truth_activation.nii.gz"), found, 1)),
    )
    assert np.median(z[active > 0.5]) > 3.1
    assert np.mean(z[(z != 0) & ~ndimage.binary_dilation(active > 0.05, iterations=4)] > 3.1) < 0.01


def test_the_diffusion_tutorial_fits_tensors(demo):
    shutil.which("dwi2tensor") or unavailable("MRtrix is not installed")
    Path("demo").symlink_to(demo)
    follow("docs/tutorial-diffusion.md")
    fa, mask = values("fa.nii.gz"), values(*Path("out").rglob("dwi/*_mask.nii.gz")) > 0
    assert np.isfinite(fa[mask]).all()
    assert np.percentile(fa[mask], 20) < 0.15 < 0.4 < np.percentile(fa[mask], 90)


def test_simpleitk_puts_each_reference_on_a_t1w_that_was_moved():
    dataset, machine = Dataset("bids"), scanner((64, 76, 54), 3.0)
    to_t1w = rigid_matrix(np.r_[np.radians([9, -4, 6]), 7, -12, 5])
    fine = Scanner(machine.head, (96, 116, 96), 2.0, (0, -18, 6))
    t1w = nb.Nifti1Image(500 * fine.sample(machine.head.t1w), to_t1w @ fine.affine)
    dataset.add("anat/T1w", None, image=t1w)
    for label, code in ("PA", "j"), ("AP", "j-"):
        dataset.add(
            f"fmap/dir-{label}_epi", code, image=acquire(machine, code), B0FieldIdentifier="a"
        )
    shifts = {"func/task-a_bold": (3, 0, -2), "dwi/dwi": (-2, 0, 3)}
    for name, shift in shifts.items():
        image = acquire(machine, "j-", motion=(0, 0, 0, *shift), seed=1)
        dataset.add(name, "j-", image=image, B0FieldSource="a")
    assert call("app", "bids", "out", "participant", "--nprocs", 1) == 0

    head = apply_affine(machine.affine, np.argwhere(truth_of(machine)[1])[::500])
    for name, shift in shifts.items():
        folder = Path("out/sub-01", name).parent
        transform = sitk.ReadTransform(*folder.glob("*from-preproc_to-T1w_mode-image_xfm.txt"))
        found = [transform.TransformPoint(p) for p in apply_affine(to_t1w, head) * LPS] * LPS
        assert np.linalg.norm(found - (head + shift), axis=1).mean() < 1
        (reference,) = folder.glob("*ref.nii.gz")
        fixed = sitk.ReadImage(dataset.root / "sub-01/anat/sub-01_T1w.nii.gz")
        placed = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(reference), fixed, transform))
        assert np.corrcoef(placed.T.ravel(), fine.sample(machine.head.t2w).ravel())[0, 1] > 0.93


@pytest.mark.slow
def test_a_runs_mask_holds_the_brain():
    found = []
    for case in map(scan_with_anatomy, range(2000, 2004)):  # spin and gradient echoes in turn
        nb.save(with_data(case.images[0], case.truth), "field.nii")
        scan = save_scan("bold.nii", case.images[0], case.directions[0], case.readout_times[0])
        mask = values(ApplySuCor(in_file=scan, fieldmap="field.nii").run().outputs.out_mask) > 0
        shared, brain = np.count_nonzero(mask & case.region), case.region.sum()
        found.append([shared / brain, 2 * shared / (mask.sum() + brain)])
    assert (np.median(found, axis=0) >= [0.99, 0.92]).all()
    assert (np.min(found, axis=0) >= [0.975, 0.91]).all()


def test_the_confounds_have_fmripreps_signs_and_values():
    dataset, forward, nod = Dataset("bids"), (0, 0, 0, 0, 3, 0), (2, 0, 0, 0, 0, 0)
    motions = [STILL] * 20 + [forward, nod] + [STILL] * 8
    run = stack(*(acquire(scanner(), "j-", motion=m, seed=n) for n, m in enumerate(motions)))
    run = with_data(run, values(run) * np.r_[1.5, 1.2, [1] * 28])
    run.header["pixdim"][4] = 5
    dataset.add_pair(B0FieldIdentifier="a")
    keys = {"B0FieldSource": "a", "RepetitionTime": 5, "TaskName": "a"}
    dataset.add("func/task-a_bold", "j-", image=run, **keys)
    assert call("app", "bids", "out", "participant", "--realign", "--nprocs", 1) == 0
    base = "out/sub-01/func/sub-01_task-a_desc-"
    bold, mask = f"{base}preproc_bold.nii.gz", f"{base}brain_mask.nii.gz"
    table, own = (columns(f"{base}{name}_timeseries.tsv") for name in ("confounds", "motion"))
    assert [*table] == [*read_json(f"{base}confounds_timeseries.json")]
    assert [table["trans_y"][20], own["trans_y"][20]] == pytest.approx([-3, 3], abs=0.15)
    assert np.degrees([table["rot_x"][21], own["rot_x"][21]]) == pytest.approx([2, 2], abs=0.15)
    assert np.allclose(table["global_signal"], values(bold)[values(mask) > 0].mean(axis=0), 1e-4)

    theirs = need("nipype.algorithms.confounds")
    standardised, plain, _ = theirs.compute_dvars(bold, mask, remove_zerovariance=True)
    assert np.allclose(table["dvars"][1:], plain, rtol=0.03)
    assert np.allclose(table["std_dvars"][1:], standardised, rtol=0.05)
    cosines = np.array([table[name][2:] for name in table if name.startswith("cosine")])
    assert np.allclose(cosines.T, theirs._cosine_drift(128, 5.0 * np.arange(28))[:, :-1], atol=1e-6)

    strategy = {"strategy": ["motion", "high_pass", "scrub", "global_signal"], "scrub": 0}
    loaded, kept = need("nilearn.interfaces.fmriprep").load_confounds(bold, **strategy)
    assert loaded.shape == (30, 24 + 1 + 1)
    assert {*range(30)} - {*kept} == {0, 1, 2, 20, 21, 22}
    assert "SpatialReference" in read_json(f"{base}preproc_bold.json")
    assert run_command("bids-validator-deno", "out").returncode == 0


def test_no_new_file_is_one_that_fmriprep_would_take_up():
    dataset = Dataset("bids")
    dataset.add_subject()
    dataset.add(
        "anat/T1w",
        None,
        image=with_data(small_estimate().mask, scanner().sample(scanner().head.t1w)),
    )
    assert call("app", "bids", "out", "participant", "--realign", "--nprocs", 1) == 0
    assert [*Path("out").rglob("*to-T1w*xfm.txt")]
    entities = {"subject": "01", "task": "rest", "datatype": "func", "suffix": "bold"}
    found = need("fmriprep.utils.bids").collect_derivatives(Path("out"), entities, "pair")
    assert [*found] == ["transforms"]
    assert [*found["transforms"]] == ["boldref2fmap"]
