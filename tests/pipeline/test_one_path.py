"""Every route gives a run the same image, tables and flags."""

import csv
import warnings
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import apply
from sucor_nipype.interfaces import ApplySuCor
from sucor_nipype.io.record import FORMAT_VERSION
from sucor_nipype.io.scans import load_scan
from sucor_nipype.options import Options
from sucor_nipype.pipeline.fit import fit
from sucor_nipype.pipeline.resample import CorrectedScan
from sucor_nipype.pipeline.runs import Run
from sucor_nipype.workflows import init_subject_wf
from tests.dwi import save_dwi, series
from tests.scanner import STILL
from tests.support import (
    Dataset,
    acquire,
    call,
    ncc,
    read_json,
    save_scan,
    scanner,
    stack,
    values,
    with_data,
)

NOD, JERK = (2, 0, 0, 0, 1, 1.5), (8, 0, 0, 9, 0, 6)
KEYS = {"B0FieldSource": "pair", "RepetitionTime": 2}


def run_of(*poses, gain=1):
    image = stack(*(acquire(scanner(), "j-", motion=m, seed=n) for n, m in enumerate(poses)))
    return with_data(image, gain * values(image))


def bold(dataset):
    dataset.add_pair(B0FieldIdentifier="pair")
    dataset.add("func/task-a_sbref", "j-", image=acquire(scanner(), "j-", motion=NOD), **KEYS)
    return dataset.add("func/task-a_bold", "j-", image=run_of(NOD, NOD, JERK, STILL, NOD), **KEYS)


def multi_echo(dataset):
    dataset.add_pair(B0FieldIdentifier="pair")
    for echo in 1, 2:
        image, name = run_of(STILL, NOD, STILL, STILL, gain=1 / echo), f"task-a_echo-{echo}_bold"
        path = dataset.add(f"func/{name}", "j-", image=image, EchoTime=0.015 * echo, **KEYS)
    return path


def asl(dataset):
    dataset.add_pair(B0FieldIdentifier="pair")
    dataset.add("perf/m0scan", "j-", image=acquire(scanner(), "j-", seed=9), **KEYS)
    path = dataset.add("perf/asl", "j-", image=run_of(*[NOD] * 5, gain=0.3), **KEYS)
    path.with_name("sub-01_aslcontext.tsv").write_text(
        "volume_type\n" + "control\nlabel\n" * 2 + "cbf"
    )
    return path


def dwi(dataset):
    case, keys = series("twelve"), {"B0FieldIdentifier": "pair"}
    dataset.add("fmap/dir-PA_epi", "j", image=case.reverse, **keys)
    return save_dwi(dataset.root / "sub-01/dwi/sub-01_dwi.nii.gz", case, **keys)


def table(path):
    rows = list(csv.DictReader(Path(path).read_text().splitlines(), delimiter="\t"))
    return {name: [float(row[name].replace("n/a", "nan")) for row in rows] for name in rows[0]}


def results(image, confounds):
    """What a route wrote: the image, the b-vectors, the confounds and the flags."""
    base = str(image).removesuffix(".nii.gz")
    bvecs = np.loadtxt(f"{base}.bvec") if Path(f"{base}.bvec").exists() else None
    reasons = read_json(f"{base}.json")["SucorCorrection"]["Reasons"]
    return values(image), bvecs, table(confounds) if confounds else {}, reasons


@pytest.mark.parametrize("realign", [False, True])
@pytest.mark.parametrize("build", [bold, multi_echo, asl, dwi])
def test_every_route_gives_the_same(build, realign, monkeypatch):
    scan = build(Dataset("bids"))
    run, _, suffix = str(scan.relative_to("bids")).rpartition("_")
    flags, found = ["--realign"] if realign else [], {}

    def derivatives(folder):
        confounds = Path(folder, f"{run}_desc-confounds_timeseries.tsv")
        return results(f"{folder}/{run}_desc-preproc_{suffix}", realign and confounds)

    its_flags = "--method", "ot", "--nprocs", 1, *([] if realign else ["--no-realign"])
    assert call("app", "bids", "out", "participant", *its_flags) == 0
    (field,) = Path("out").absolute().rglob("*preproc_fieldmap.nii.gz")

    workflow = init_subject_wf("bids", "wf", "01", method="ot", realign=realign)
    workflow.base_dir = "work"
    workflow.run()
    found["init_subject_wf"] = derivatives("wf")

    assert call("apply", scan, "--fieldmap", field, "-o", "a.nii.gz", *flags) == 0
    found["sucor-apply"] = results("a.nii.gz", realign and "a_desc-confounds_timeseries.tsv")

    outputs = ApplySuCor(in_file=scan, fieldmap=field, realign=realign).run().outputs
    found["ApplySuCor"] = results(outputs.out_file, realign and outputs.out_confounds)

    said = []
    monkeypatch.setattr(warnings, "warn", lambda message, *_, **__: said.append(str(message)))
    image = apply(nb.load(scan), nb.load(field), "j-", 0.05, realign=realign)
    reasons = [text.removeprefix("check: ") for text in said if text.startswith("check: ")]
    bvecs = image.extra.get("bvecs", found["ApplySuCor"][1] if not realign else None)
    found["apply"] = values(image), bvecs, image.extra.get("confounds", {}), reasons

    expected = derivatives("out")
    assert bool(expected[2]) == realign
    assert build is not bold or any("Consider leaving it out" in text for text in expected[3])
    for route, (data, bvecs, confounds, reasons) in found.items():
        assert np.array_equal(data, expected[0]), route
        assert bvecs is expected[1] or bvecs == pytest.approx(expected[1], abs=1e-8), route
        assert [*confounds] == [*expected[2]], route
        for name, column in confounds.items():
            assert column == pytest.approx(expected[2][name], rel=1e-6, nan_ok=True), route
        assert reasons == expected[3], route


def test_a_stored_transform_corrects_another_part_alike():
    case = series("twelve")
    nb.save(with_data(case.series, case.brain * 0), "field.nii")
    inputs = {"in_file": save_dwi("dwi.nii", case), "fieldmap": "field.nii"}
    first = ApplySuCor(**inputs, realign=True).run().outputs
    expected, bvecs = values(first.out_file), np.loadtxt(first.out_bvec)
    Path(first.out_file).unlink()
    second = ApplySuCor(**inputs, series_transform=first.out_series_transform).run().outputs
    assert np.array_equal(values(second.out_file), expected)
    assert np.array_equal(np.loadtxt(second.out_bvec), bvecs)


def test_a_run_may_have_no_field():
    options, path = Options(realign=True), save_scan("run.nii", run_of(STILL, STILL, NOD), "j-")
    (found,) = fit([Run([load_scan(path, options)], None)], options)
    corrected = CorrectedScan(found)
    volumes, raw = [*corrected.volumes()], values(path)
    assert ncc(volumes[0], raw[..., 0]) > 0.9999
    assert ncc(volumes[2], volumes[0]) > ncc(raw[..., 2], raw[..., 0]) + 0.01
    assert corrected.record.sucor_format_version == FORMAT_VERSION


def test_a_broken_table_is_named_and_goes_with_the_result(capsys):
    case = series("twelve")
    nb.save(with_data(case.series, case.brain * 0), "field.nii")
    scan = save_dwi("dwi.nii", case, bvecs=case.bvecs[:2])
    assert call("apply", scan, "--fieldmap", "field.nii", "-o", "out.nii") == 0
    assert "dwi.bvec: has 2 x 13 values" in capsys.readouterr().err
    assert Path("out.bvec").read_bytes() == Path("dwi.bvec").read_bytes()


@pytest.mark.parametrize(("tail", "status"), [(b"stray bytes\n", 0), (None, 1)])
def test_stray_bytes_after_a_gzip_stream_are_no_fault_and_a_wrong_checksum_is(tail, status):
    scan = save_scan("scan.nii.gz", run_of(STILL, STILL), "j-")
    nb.save(with_data(nb.load(scan), values(scan)[..., 0] * 0), "field.nii")
    stored = scan.read_bytes()
    scan.write_bytes(stored + tail if tail else stored[:-8] + bytes(4) + stored[-4:])
    assert call("apply", scan, "--fieldmap", "field.nii", "-o", "out.nii") == status


def test_a_second_run_of_a_workflow_touches_no_file_and_its_graph_can_be_drawn():
    Dataset("bids").add_subject()
    times = []
    for _ in range(2):
        workflow = init_subject_wf("bids", "out", "01", method="ot")
        workflow.base_dir = str(Path("work").absolute())
        workflow.run()
        times.append({path: path.stat().st_mtime_ns for path in Path("out").glob("sub-01/**/*.*")})
    assert times[0] == times[1] != {}
    assert Path(workflow.write_graph(format="svg")).read_text().count("apply_sub_01_task_rest") > 0
