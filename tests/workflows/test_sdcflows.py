"""Our outputs in the installed sdcflows."""

import inspect
import shutil
from pathlib import Path

import nibabel as nb
import pytest

from sucor_nipype.interfaces import SuCor
from sucor_nipype.workflows import init_sucor_wf
from tests.support import ncc, need, real_pair, reoriented, rms, save_scan, values


def test_the_workflow_has_the_arguments_inputs_and_outputs_of_topups():
    topup = need("sdcflows.workflows.fit.pepolar").init_topup_wf
    theirs, ours = (
        [
            (p.name, p.default)
            for p in inspect.signature(factory).parameters.values()
            if p.name != "kwargs"
        ]
        for factory in (topup, init_sucor_wf)
    )
    assert ours[: len(theirs)] == theirs
    theirs, ours = topup(), init_sucor_wf()
    for node in ("inputnode", "outputnode"):
        assert set(theirs.get_node(node).inputs.get()) <= set(ours.get_node(node).inputs.get())
    assert ours.inputs.outputnode.method == theirs.inputs.outputnode.method


@pytest.mark.parametrize("axcodes", ["LAS", "RAS", "LPS", "PSL"])
def test_sdcflows_corrects_the_pair_with_our_coefficients(data, tmp_path, axcodes):
    images, codes, times = real_pair(data, "siemens")
    stored = [reoriented(image, code, axcodes) for image, code in zip(images, codes, strict=True)]
    paths = [
        save_scan(tmp_path / f"{n}.nii.gz", image, code, times[0])
        for n, (image, code) in enumerate(stored)
    ]
    ours, interface = (
        SuCor(in_files=paths).run().outputs,
        need("sdcflows.interfaces.bspline").ApplyCoeffsField,
    )
    results = [
        interface(
            in_data=str(path), in_coeff=ours.out_coeff, pe_dir=code, ro_time=times[0], jacobian=True
        )
        .run()
        .outputs
        for path, (_, code) in zip(paths, stored, strict=True)
    ]

    def in_brain(path):
        return values(reoriented(nb.load(path), "j", "LAS")[0])[
            values(data / "pairs/siemens/mask.nii.gz") > 0
        ]

    assert ncc(*(in_brain(result.out_corrected) for result in results)) >= 0.96
    assert rms(in_brain(results[0].out_field) - in_brain(ours.out_fieldmap)) < 0.1


@pytest.mark.parametrize(("subject", "count"), [("siemens", 2), ("ge", 2), ("uih", 1)])
@pytest.mark.slow_after(1)
def test_sdcflows_own_workflow_runs_with_sucor_inside(data, tmp_path, monkeypatch, subject, count):
    monkeypatch.setattr(need("sdcflows.workflows.fit.pepolar"), "init_topup_wf", init_sucor_wf)
    monkeypatch.setenv("PATH", "")
    assert not shutil.which("topup")
    need("sdcflows.fieldmaps").clear_registry()
    estimators = need("sdcflows.utils.wrangler").find_estimators(
        layout=need("bids").BIDSLayout(data / "bids"), subject=subject
    )
    workflow = need("sdcflows.workflows.base").init_fmap_preproc_wf(
        estimators=estimators, omp_nthreads=1, output_dir=tmp_path / "out", subject=subject
    )
    for estimator in estimators:
        inputs = getattr(workflow.inputs, f"in_{estimator.sanitized_id}")
        inputs.in_data = [str(source.path) for source in estimator.sources]
        inputs.metadata = [source.metadata for source in estimator.sources]
    workflow.base_dir = str(tmp_path / "work")
    workflow.run()
    for ending in (
        "preproc_fieldmap.nii.gz",
        "coeff_fieldmap.nii.gz",
        "brain_mask.nii.gz",
        "fieldmap.svg",
    ):
        assert len(list(Path("out").rglob(f"*{ending}"))) == count, ending
