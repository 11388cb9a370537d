"""The Nipype interfaces. These tests also run beside fMRIPrep and beside QSIPrep."""

import nibabel as nb
import numpy as np
import pytest
import SimpleITK
from nipype import Node
from scipy.spatial.transform import Rotation

from sucor_nipype import SucorError
from sucor_nipype.interfaces import ApplySuCor, SuCor, SuCorTopup
from tests.support import (
    OPPOSED,
    acquire,
    ncc,
    reoriented,
    save_pair,
    save_scan,
    scanner,
    small_estimate,
    small_pair,
    stack,
    values,
)


def test_estimating_and_applying_as_nodes(tmp_path):
    paths = save_pair(tmp_path)
    estimated = Node(SuCor(in_files=paths), "sucor", base_dir=str(tmp_path)).run().outputs
    assert values(estimated.out_fieldmap) == pytest.approx(
        values(small_estimate().fieldmap), abs=1e-3
    )
    applying = ApplySuCor(
        in_file=paths[1], fieldmap=estimated.out_fieldmap, reference=estimated.out_corrected
    )
    applied = Node(applying, "apply", base_dir=str(tmp_path)).run().outputs
    assert ncc(values(applied.out_file), values(estimated.out_corrected)) > 0.995


def test_inputs_override_the_sidecars(tmp_path):
    outputs = (
        SuCor(in_files=save_pair(tmp_path), pe_dirs=["j-", "j"], readout_times=0.1, method="ot")
        .run()
        .outputs
    )
    assert values(outputs.out_fieldmap) == pytest.approx(
        -values(small_estimate("ot").fieldmap) / 2, abs=0.05
    )


def test_a_missing_key_names_the_input_to_set(tmp_path):
    with pytest.raises(SucorError, match="pe_dirs"):
        SuCor(in_files=save_pair(tmp_path), metadata=[{}, {}]).run()


@pytest.mark.parametrize("oblique", [False, True])
@pytest.mark.parametrize("axcodes", ["LAS", "RAS", "PSL"])
def test_simpleitk_reproduces_the_correction_from_our_warps(tmp_path, axcodes, oblique):
    tilt = nb.affines.from_matvec(
        Rotation.from_rotvec(np.multiply([14, -8, 11], oblique), degrees=True).as_matrix()
    )
    paths = []
    for number, (image, code) in enumerate(zip(small_pair(), OPPOSED, strict=True)):
        image, code = reoriented(image, code, axcodes)
        paths.append(
            save_scan(
                tmp_path / f"{number}.nii", nb.Nifti1Image(values(image), tilt @ image.affine), code
            )
        )
    outputs = SuCor(in_files=paths, method="ot", save_warps=True).run().outputs
    for path, warp, scaling in zip(paths, outputs.itk_warps, outputs.itk_scalings, strict=True):
        scan = SimpleITK.ReadImage(str(path))
        transform = SimpleITK.DisplacementFieldTransform(
            SimpleITK.ReadImage(warp, SimpleITK.sitkVectorFloat64)
        )
        theirs = SimpleITK.GetArrayFromImage(
            SimpleITK.Resample(scan, transform, SimpleITK.sitkLinear)
        ).T
        for jacobian in (False, True):
            applying = ApplySuCor(
                in_file=path,
                fieldmap=outputs.out_fieldmap,
                interpolation="linear",
                jacobian=jacobian,
            )
            error = theirs * (values(scaling) if jacobian else 1) - values(
                applying.run().outputs.out_file
            )
            assert np.abs(error[5:-5, 5:-5, 5:-5]).max() < 0.5


def test_simpleitk_reads_our_motion_the_right_way(tmp_path):
    images = [acquire(scanner(), "j"), acquire(scanner(), "j-", motion=(0, 0, 0, 4, 0, -3))]
    outputs = SuCor(in_files=save_pair(tmp_path, images)).run().outputs
    moved = SimpleITK.ReadTransform(outputs.out_transforms[1]).TransformPoint((0, 18, 6))
    assert moved == pytest.approx((-4, 18, 3), abs=0.3)


def test_the_topup_node_takes_and_gives_what_qsipreps_does(tmp_path):
    nb.save(stack(*small_pair()), tmp_path / "imain.nii.gz")
    (tmp_path / "datain.txt").write_text("0 1 0 0.05\n0 -1 0 0.05")
    node = Node(
        SuCorTopup(out_field="fieldmap_HZ.nii.gz", scale=1, nthreads=2),
        "topup",
        base_dir=str(tmp_path),
    )
    node.inputs.trait_set(
        in_file=tmp_path / "imain.nii.gz", encoding_file=tmp_path / "datain.txt", config="b02b0.cnf"
    )
    outputs = node.run().outputs
    assert outputs.out_field.endswith("/fieldmap_HZ.nii.gz")
    assert values(outputs.out_field) == pytest.approx(values(small_estimate().fieldmap), abs=1e-3)
    corrected = values(outputs.out_corrected)
    assert ncc(corrected[..., 0], corrected[..., 1]) > 0.99 > ncc(*map(values, small_pair()))
    assert len(outputs.sdc_warps) == len(outputs.sdc_scaling_images) == 2
