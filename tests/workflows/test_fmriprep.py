"""Both routes into the installed fMRIPrep."""

import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype.cli import fmriprep as command
from sucor_nipype.interfaces.reportlet import Reportlet
from tests.support import (
    OPPOSED,
    Dataset,
    call,
    ncc,
    need,
    read_json,
    reoriented,
    rms,
    small_estimate,
    small_pair,
    values,
    with_the_pairs_shim,
)


def corrected_by_fmriprep(raw, derivatives, subject, bold):
    """The field and the BOLD run, by fMRIPrep's own search, look-ups and resampling."""
    lookups, resampling = need("fmriprep.utils.bids"), need("fmriprep.interfaces.resampling")
    need("sdcflows.fieldmaps").clear_registry()
    layout, bold = need("bids").BIDSLayout(raw), str(Path(bold).absolute())
    search = need("fmriprep.workflows.base").map_fieldmap_estimation
    identifier = search(layout, subject, None, [[bold]], False, False, False, None)[1][bold]
    files = lookups.collect_fieldmaps(derivatives, {"subject": subject})[
        identifier.replace("_", "")
    ]
    found = lookups.collect_derivatives(
        derivatives, lookups.extract_entities([bold]), fieldmap_id=identifier
    )

    # fMRIPrep's "from-boldref_to-fmap" maps field points to BOLD points, so it is inverted here.
    field = resampling.ReconstructFieldmap(
        in_coeffs=[files["coeffs"]], fmap_ref_file=files["magnitude"], target_ref_file=bold,
        transforms=[found["transforms"]["boldref2fmap"]], inverse=[True],
    ).run().outputs.out_file  # fmt: skip
    metadata = layout.get_metadata(bold)
    series = resampling.ResampleSeries(
        in_file=bold, ref_file=field, fieldmap=field, jacobian=True,
        pe_dir=metadata["PhaseEncodingDirection"], ro_time=metadata["TotalReadoutTime"],
    ).run().outputs.out_file  # fmt: skip
    return values(field), values(series)


def test_stock_fmriprep_reproduces_our_bold(data, derivatives):
    """It takes the field and the run's position, and leaves motion and shim to itself."""
    (bold,) = data.glob("bids/sub-siemens/func/*_bold.nii.gz")
    (field,), ours = derivatives.glob("sub-siemens/fmap/*bold*preproc_fieldmap.nii.gz"), "ours.nii"
    assert call("apply", with_the_pairs_shim(bold), "--fieldmap", field, "-o", ours) == 0
    _, theirs = corrected_by_fmriprep(data / "bids", derivatives, "siemens", bold)
    brain = values(ours).mean(axis=-1) > values(ours).mean()
    assert (
        ncc(theirs[brain], values(ours)[brain])
        >= 0.99
        > ncc(values(bold)[brain], values(ours)[brain])
    )


@pytest.mark.parametrize("axcodes", ["LAS", "RAS", "LPS", "PSL"])
@pytest.mark.slow_after(1)
def test_a_run_that_did_not_move_is_not_mirrored(tmp_path, axcodes):
    dataset = Dataset(tmp_path / "bids")
    for label, scan in zip(("PA", "AP"), zip(small_pair(), OPPOSED, strict=True), strict=True):
        image, code = reoriented(*scan, axcodes)
        dataset.add(
            f"fmap/dir-{label}_epi", code, image=image, IntendedFor="func/sub-01_task-a_bold.nii.gz"
        )
    bold = dataset.add("func/task-a_bold", code, image=image)
    assert call("app", "bids", "out", "participant", "--method", "ot", "--no-register") == 0
    theirs, _ = corrected_by_fmriprep(dataset.root, tmp_path / "out", "01", bold)
    ours = values("out/sub-01/fmap/sub-01_fmapid-auto00000_desc-preproc_fieldmap.nii.gz")
    assert rms((theirs - ours)[2:-2, 2:-2, 2:-2]) < 0.2


def test_a_run_that_moved_gets_the_moved_field(tmp_path):
    dataset, image = Dataset(tmp_path / "bids"), small_pair()[0]
    dataset.add_pair(B0FieldIdentifier="pair")
    moved = nb.Nifti1Image(
        values(image), nb.affines.from_matvec(np.eye(3), [6, -4, 8]) @ image.affine
    )
    bold = dataset.add("func/task-a_bold", image=moved, B0FieldSource="pair")
    assert call("app", "bids", "out", "participant", "--method", "ot") == 0
    theirs, _ = corrected_by_fmriprep(dataset.root, tmp_path / "out", "01", bold)
    ours = values("out/sub-01/fmap/sub-01_fmapid-pair_desc-preproc_fieldmap.nii.gz")
    assert rms((theirs - ours)[4:-4, 4:-4, 4:-4]) < 1


# fMRIPrep's whole graph needs templates from the web, so its builder is cut down to the field
# map part. The arguments, the child process, the search and that part are the real ones.
DRIVER = """
import multiprocessing, os, sys
from fmriprep import config
import fmriprep.cli.version, fmriprep.cli.workflow

fmriprep.cli.version.check_latest = lambda: None  # both would ask a server
fmriprep.cli.version.is_flagged = lambda: (False, None)

def build_fieldmaps_only(config_file, retval):
    from fmriprep.workflows.base import map_fieldmap_estimation
    from sdcflows.workflows.base import init_fmap_preproc_wf
    config.load(config_file)
    layout = config.execution.layout
    runs = [layout.get(suffix="bold", extension=".nii.gz", return_type="file")]
    found, _ = map_fieldmap_estimation(layout, "siemens", None, runs, False, False, False, None)
    workflow = init_fmap_preproc_wf(
        estimators=found, omp_nthreads=1, output_dir=".", subject="siemens"
    )
    if os.environ.get("ADD_TOPUP"):
        from nipype import Node
        from nipype.interfaces.fsl import TOPUP
        workflow.add_nodes([Node(TOPUP(), "elsewhere")])
    kinds = {type(node.interface).__name__ for node in workflow._get_all_nodes()}
    in_child = multiprocessing.parent_process() is not None
    print("BUILT", in_child, "SuCor" in kinds, "TOPUP" in kinds, flush=True)
    retval.update(return_code=42, workflow=workflow)

fmriprep.cli.workflow.build_workflow = build_fieldmaps_only
if __name__ == "__main__":
    multiprocessing.set_start_method(os.environ["START"], force=True)
    from sucor_nipype.cli.fmriprep import main
    sys.exit(main())
"""


def run_wrapped(data, **environment):
    need("fmriprep")
    Path("multiresolution.py").write_text(DRIVER)
    arguments = (
        data / "bids",
        "out",
        "participant",
        "--participant-label",
        "siemens",
        "--skip-bids-validation",
        "--notrack",
    )
    quiet = {"NO_ET": "1", "TEMPLATEFLOW_AUTOUPDATE": "0"}
    script = [sys.executable, "multiresolution.py", *arguments]
    return subprocess.run(
        script, env=os.environ | quiet | environment, capture_output=True, text=True, timeout=600
    )


def test_the_graph_built_in_a_spawned_child_has_sucor_and_no_topup(data):
    result = run_wrapped(data, START="spawn")
    assert "BUILT True True False" in result.stdout, result.stderr
    assert result.returncode == 42


def test_the_verdict_is_logged_kept_and_left_for_the_report(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("nipype.workflow"), "handlers", [caplog.handler])
    caplog.set_level(logging.WARNING, "nipype.workflow")
    sidecar = small_estimate().sidecar
    scans = [s | {"Name": "sub-1_ses-a_epi.nii", "ShimSetting": [1]} for s in sidecar["Scans"]]
    Path("sucor.json").write_text(json.dumps(sidecar | {"Scans": scans}))
    shims = {"<b>moved": [2.0], "same": [1.0], "unknown": None}
    Reportlet(sidecar="sucor.json", output_dir=str(tmp_path), label="x", shims=shims).run()
    record = read_json("sub-1/ses-a/fmap/sub-1_ses-a_fmapid-x_desc-sucor_fieldmap.json")
    (flag,) = record["Flags"]
    assert (record["Status"], flag["Code"]) == ("check", "shim_differs")
    assert flag["Reason"] in caplog.text
    part = Path("sub-1/figures/sub-1_ses-a_fmapid-x_desc-pepolar_fieldmap.html").read_text()
    assert "&lt;b&gt;moved was acquired with other shim" in part


@pytest.mark.slow
def test_a_graph_that_still_has_topup_is_refused(data):
    result = run_wrapped(data, START="fork", ADD_TOPUP="1")
    assert "BUILT True True True" in result.stdout, result.stderr
    assert "would still run TOPUP" in result.stderr
    assert result.returncode == 1


def test_an_unknown_version_is_said_and_a_missing_hook_is_fatal(monkeypatch, capsys):
    need("fmriprep.cli.run")
    monkeypatch.setattr(command.metadata, "version", lambda _: "99.0.0")
    monkeypatch.delattr(need("fmriprep.cli.workflow"), "build_workflow")
    assert command.main([]) == 1
    messages = capsys.readouterr().err
    assert "fMRIPrep 99.0.0 is not known" in messages
    assert "cannot take TOPUP's place" in messages


@pytest.mark.parametrize(
    "runs",
    [
        [["task-a_echo-1", "task-a_echo-2"], ["task-b_echo-1", "task-b_echo-2"]],
        [["task-a_part-mag"], ["task-b_echo-1_part-mag", "task-b_echo-2_part-mag"]],
        [["task-a"], ["task-a_acq-mb"]],
        [["task-a_echo-1", "task-a_echo-2"], ["task-a_run-2_echo-1", "task-a_run-2_echo-2"]],
    ],
)
def test_fmriprep_finds_one_transform_a_run_or_sucor_warns(tmp_path, capsys, runs):
    dataset, lookups = Dataset(tmp_path / "bids"), need("fmriprep.utils.bids")
    dataset.add_pair(B0FieldIdentifier="pair")
    files = [
        [str(dataset.add(f"func/{n}_bold", B0FieldSource="pair")) for n in run] for run in runs
    ]
    assert call("app", "bids", "out", "participant", "--method", "ot", "--nprocs", 1) == 0
    summary = capsys.readouterr().out
    for run, names in zip(runs, files, strict=True):
        entities = lookups.extract_entities(names[0])
        found = lookups.collect_derivatives(tmp_path / "out", entities, fieldmap_id="pair")
        transform = found["transforms"]["boldref2fmap"]
        warning = f"cannot tell the transform of {Path(names[0]).name}"
        assert (warning in summary) == isinstance(transform, list)
        if isinstance(transform, list):
            assert "Run sucor-fmriprep instead" in summary
        else:
            assert Path(transform).name.startswith(f"sub-01_{run[0]}_from-boldref")
