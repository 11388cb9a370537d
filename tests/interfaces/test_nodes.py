"""The workflow's steps as nodes, and Nipype's cache."""

import json
import os
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
import SimpleITK
from nipype import MapNode, Node, Workflow

from sucor_nipype.interfaces import ApplySuCor, ExtractB0, FindFieldmaps, SuCor, T1wAgreement
from tests.support import (
    OPPOSED,
    read_json,
    save_pair,
    save_scan,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)


def first(items):
    return items[0]


def test_the_nodes_wired_by_a_user_give_the_apps_field(data, derivatives, tmp_path):
    filters = {"bold": {"task": "none"}}
    find = Node(
        FindFieldmaps(bids_dir=data / "bids", subject="siemens", bids_filters=filters), "find"
    )
    b0, sucor = MapNode(ExtractB0(), ["in_file"], "b0"), Node(SuCor(), "sucor")
    t1w = data / "bids/sub-siemens/anat/sub-siemens_T1w.nii.gz"
    check = Node(T1wAgreement(t1w=t1w), "check")
    workflow = Workflow("mine", base_dir=str(tmp_path))
    workflow.config["execution"]["remove_unnecessary_outputs"] = False
    workflow.connect([
        (find, b0, [(("sources", first), "in_file")]),
        (find, sucor, [(("metadata", first), "metadata")]),
        (b0, sucor, [("out_file", "in_files")]),
        (b0, check, [(("out_file", first), "before")]),
        (sucor, check, [("out_corrected", "after")]),
    ])  # fmt: skip
    results = {node.name: node.result.outputs for node in workflow.run().nodes}
    assert [Path(name).name[-10:] for name in results["find"].targets[0]] == ["dwi.nii.gz"] * 2
    label = results["find"].labels[0]
    (theirs,) = derivatives.glob(f"sub-siemens/fmap/*{label}_desc-preproc_fieldmap.nii.gz")
    assert values(results["sucor"].out_fieldmap) == pytest.approx(values(theirs), abs=1e-3)
    assert results["b0"].indices == [[0], [0]]

    agreement = results["check"]
    assert agreement.mi_after > 1.1 * agreement.mi_before
    scan, anatomy = (SimpleITK.ReadImage(str(p), SimpleITK.sitkFloat32) for p in (theirs, t1w))
    moved = SimpleITK.Resample(anatomy, scan, SimpleITK.ReadTransform(agreement.out_transform))
    pair = SimpleITK.GetArrayFromImage(moved).T.ravel(), values(agreement.out_t1w).ravel()
    assert np.corrcoef(*pair)[0, 1] > 0.97


def test_the_bval_file_may_be_given():
    image = small_pair()[0]
    dim = with_data(image, values(image) / 3)
    nb.save(stack(dim, image, dim, image), "scan.nii")
    Path("table.txt").write_text("1000 5 1000 0")
    outputs = ExtractB0(in_file="scan.nii", bval_file="table.txt").run().outputs
    assert outputs.indices == [1, 3]
    assert values(outputs.out_file)[..., 0] == pytest.approx(values(image))


def edit(path, **keys):
    Path(path).write_text(json.dumps(read_json(path) | keys))


def test_a_cached_estimate_follows_its_sidecars(tmp_path):
    paths, fields = save_pair(tmp_path), []
    for codes in OPPOSED, OPPOSED[::-1]:
        for name, code in zip(("pos", "neg"), codes, strict=True):
            edit(f"{name}.json", PhaseEncodingDirection=code)
        node = Node(SuCor(in_files=paths, method="ot"), "sucor", base_dir=str(tmp_path))
        fields.append(values(node.run().outputs.out_fieldmap))
    assert fields[1] == pytest.approx(-fields[0], abs=0.05)


def test_a_cached_correction_follows_its_sidecar_and_is_otherwise_kept(tmp_path):
    nb.save(small_estimate().fieldmap, field := tmp_path / "field.nii")
    scan, stamps = save_pair(tmp_path)[0], []
    for seconds in 0.05, 0.05, 0.03:
        edit("pos.json", TotalReadoutTime=seconds)
        node = Node(ApplySuCor(in_file=scan, fieldmap=field), "apply", base_dir=str(tmp_path))
        stamps.append(os.stat(node.run().outputs.out_file).st_mtime_ns)
    assert stamps[0] == stamps[1] < stamps[2]


def test_a_cached_choice_follows_its_bval_file(tmp_path):
    for bvals, chosen in ([0, 1000], [0]), ([1000, 0], [1]):
        if not Path("scan.nii").exists():
            save_scan("scan.nii", stack(*[small_pair()[0]] * 2))
        np.savetxt("scan.bval", [bvals], "%g")
        node = Node(ExtractB0(in_file=tmp_path / "scan.nii"), "b0", base_dir=str(tmp_path))
        assert node.run().outputs.indices == chosen


def with_another_qform(image):
    image.set_qform(nb.affines.from_matvec(np.eye(3), [9, 0, -4]) @ image.affine, 1)
    image.set_sform(image.header.get_sform(), 2)
    return image


def with_a_scanner_sform(image):
    image = with_another_qform(image)
    image.set_sform(image.header.get_sform(), 1)
    return image


def in_microns(image):
    image = nb.Nifti1Image(values(image), np.diag([1000, 1000, 1000, 1]) @ image.affine)
    image.header.set_xyzt_units("micron")
    return image


@pytest.mark.parametrize("oddity", [with_another_qform, with_a_scanner_sform, in_microns])
def test_the_warp_fits_the_scan_as_itk_reads_it(tmp_path, oddity):
    paths = save_pair(tmp_path, [oddity(with_data(i, values(i))) for i in small_pair()])
    outputs = SuCor(in_files=paths, method="ot", save_warps=True).run().outputs
    warp = SimpleITK.ReadImage(outputs.itk_warps[0], SimpleITK.sitkVectorFloat64)
    theirs = SimpleITK.Resample(
        SimpleITK.ReadImage(str(paths[0])), SimpleITK.DisplacementFieldTransform(warp)
    )
    plain = {"interpolation": "linear", "jacobian": False}
    ours = ApplySuCor(in_file=paths[0], fieldmap=outputs.out_fieldmap, **plain).run().outputs
    error = SimpleITK.GetArrayFromImage(theirs).T - values(ours.out_file)
    assert np.abs(error[5:-5, 5:-5, 5:-5]).max() < 0.5
