"""The workflow factories and the example pipelines. These also run beside fMRIPrep and QSIPrep."""

import runpy
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import SucorError
from sucor_nipype.workflows import init_subject_wf, init_sucor_wf
from tests.support import (
    OPPOSED,
    ROOT,
    Dataset,
    acquire,
    call,
    error_of,
    ncc,
    read_json,
    save_scan,
    scanner,
    small_pair,
    values,
)


def test_one_estimate_with_inputs_that_arrive_late(tmp_path):
    machine = scanner((48, 58, 40), 4.0)
    images = [small_pair()[0], acquire(machine, "j-")]
    workflow = init_sucor_wf(grid_reference=1, fallback_total_readout_time=0.05, unknown_extra=1)
    workflow.base_dir = str(tmp_path)
    workflow.config["execution"]["remove_unnecessary_outputs"] = False
    workflow.inputs.inputnode.in_data = [
        str(save_scan(tmp_path / f"{n}.nii", image)) for n, image in enumerate(images)
    ]
    workflow.inputs.inputnode.metadata = [{"PhaseEncodingDirection": code} for code in OPPOSED]
    (outputs,) = (node.result.outputs for node in workflow.run().nodes)
    assert np.median(np.abs(error_of(machine, outputs.out_fieldmap))) < 2
    assert len(outputs.fsl_warps) == len(outputs.fsl_jacobians) == len(outputs.fsl_matrices) == 2
    assert "optimal transport" in workflow.visit_desc()


def test_a_subject_from_discovery_to_measures(data, tmp_path):
    workflow = init_subject_wf(
        data / "bids", tmp_path / "out", "uih", bids_filters={"dwi": {"suffix": "dwi"}}
    )
    workflow.base_dir = str(tmp_path / "work")
    workflow.run()
    sidecar = read_json("out/sub-uih/fmap/sub-uih_fmapid-auto00000_desc-preproc_fieldmap.json")
    assert [scan["Volumes"] for scan in sidecar["Scans"]] == [[1], [0]]
    measures = sidecar["Measures"]
    assert measures["PairNccAfter"] > 0.95 > measures["PairNccBefore"]
    assert measures["T1wMiAfter"] > 0.35  # a false optimum 25 mm away gives 0.14
    assert measures["PairRmseAfter"] < measures["PairRmseBefore"] / 2
    assert sidecar["Targets"][0]["T1wMiAfter"] > sidecar["Targets"][0]["T1wMiBefore"]
    assert nb.load("out/sub-uih/dwi/sub-uih_desc-preproc_dwi.nii.gz").shape[3] == 17


def test_a_subject_without_a_pair_raises_the_reason():
    Dataset("bids").add("fmap/dir-AP_epi")
    with pytest.raises(SucorError, match="opposite polarity"):
        init_subject_wf("bids", "out", "01")


def test_the_bids_app_runs_with_its_report():
    Dataset("bids").add_subject()
    assert call("app", "bids", "out", "participant", "--method", "ot") == 0
    assert Path("out/sub-01.html").read_text().count("<img") == 8


def example(name):
    return runpy.run_path(str(ROOT / "workflows" / name))["main"]


def test_the_fmriprep_style_example(data, derivatives):
    subject = data / "bids/sub-siemens"
    example("fmriprep_style.py")(
        [
            str(path)
            for path in (
                "out",
                *subject.glob("func/*.nii.gz"),
                *sorted(subject.glob("fmap/*.nii.gz")),
            )
        ]
    )
    (ours,) = derivatives.glob("sub-siemens/func/*_bold.nii.gz")
    assert ncc(values(*Path("out/bold").glob("*.nii.gz")), values(ours)) > 0.999


def test_the_qsiprep_style_example(data):
    example("qsiprep_style.py")(
        [str(path) for path in ("out", *sorted(data.glob("bids/sub-siemens/dwi/*.nii.gz")))]
    )
    ap, pa = (values(path)[..., 1:].mean(axis=-1) for path in Path("out/dwi").rglob("*.nii.gz"))
    assert ncc(ap, pa) > 0.98
    assert len(list(Path("out/warps").glob("*.nii.gz"))) == 2


def test_the_example_for_a_whole_subject(data, derivatives):
    example("bids_subject.py")([str(data / "bids"), "uih", "out"])
    (ours,) = derivatives.glob("sub-uih/dwi/*_dwi.nii.gz")
    assert ncc(values(*Path("out/dwi").rglob("*.nii.gz")), values(ours)) > 0.999
    assert values(*Path("out/t1w").rglob("*.nii.gz")).shape == values(ours).shape[:3]
