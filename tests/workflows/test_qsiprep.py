"""Our node in the installed QSIPrep, whose pins need an environment of their own."""

import sys

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate
from sucor_nipype.interfaces import SuCorTopup
from tests.dwi import save_for_eddy
from tests.support import acquire, as_fsl, rms, save_for_topup, scanner, stack, stored_pair, values

fmap = pytest.importorskip(
    "qsiprep.interfaces.fmap", reason="QSIPrep is tested by make test-pipelines"
)


@pytest.mark.parametrize("axcodes", ["LAS", "RAS"])
@pytest.mark.parametrize("axis", "ij")
def test_qsipreps_own_node_gives_our_field_under_as_fsl(axis, axcodes):
    images, codes, fsl_codes = stored_pair(axis, axcodes)
    save_for_topup(images, fsl_codes)
    script = """if True:
        from qsiprep.interfaces.fmap import ParallelTOPUP
        ParallelTOPUP(in_file="both.nii.gz", encoding_file="acq.txt", config="b02b0.cnf",
                      out_field="hz.nii.gz", scale=1, nthreads=2).run()
    """
    result = as_fsl(sys.executable, "-c", script)
    assert result.returncode == 0, result.stderr
    assert rms(values("hz.nii.gz") - values(estimate(images, codes, 0.05).fieldmap)) < 0.01


@pytest.mark.parametrize(
    ("codes", "rows"), [(("j-", "j"), ("0 -1 0", "0 1 0")), (("i", "i-"), ("1 0 0", "-1 0 0"))]
)
def test_qsiprep_makes_our_warp_from_our_field(tmp_path, codes, rows):
    images = [acquire(scanner(), code) for code in codes]
    nb.save(stack(*images), "imain.nii.gz")
    nb.save(images[0], "first.nii.gz")
    (tmp_path / "datain.txt").write_text("".join(f"{row} 0.05\n" for row in rows))
    ours = SuCorTopup(in_file="imain.nii.gz", encoding_file="datain.txt").run().outputs
    theirs = (
        fmap.TopupFieldToWarp(
            fieldmap=ours.out_field, datain="datain.txt", reference="first.nii.gz"
        )
        .run()
        .outputs
    )
    assert np.abs(values(ours.sdc_warps[0])).max() > 10
    assert values(theirs.out_warp) == pytest.approx(values(ours.sdc_warps[0]), abs=1e-3)


def test_the_node_has_what_qsiprep_sets_and_connects():
    inputs, outputs = (
        {"in_file", "encoding_file", "config", "out_field", "scale", "nthreads"},
        {"out_field", "out_corrected"},
    )
    for interface in (fmap.ParallelTOPUP, SuCorTopup):
        assert inputs <= set(interface.input_spec().get())
        assert outputs <= set(interface.output_spec().get())


def test_qsipreps_eddy_node_runs_and_its_readers_read_the_files():
    case = save_for_eddy("shell")
    np.savetxt("hz.mat", np.eye(4))
    script = """if True:
        from os.path import abspath
        from qsiprep.interfaces.eddy import Eddy2SPMMotion, ExtendedEddy
        outputs = ExtendedEddy(
            in_file="dwi.nii", in_mask="mask.nii", in_acqp="acqp.txt", in_index="index.txt",
            in_bvec="bvecs", in_bval="bvals", field=abspath("hz.nii"), field_mat="hz.mat",
            flm="quadratic", slm="linear", fep=False, interp="spline", nvoxhp=1000, niter=5,
            fudge_factor=10, dont_sep_offs_move=False, dont_peas=False, method="jac", repol=True,
            is_shelled=True, cnr_maps=True, residuals=False, use_cuda=False, num_threads=2,
        ).run().outputs
        print(outputs.out_cnr_maps, outputs.outlier_n_sqr_stdev_map)
        print(Eddy2SPMMotion(eddy_motion=outputs.out_parameter).run().outputs.spm_motion_file)
    """
    result = as_fsl("--eddy", sys.executable, "-c", script)
    assert result.returncode == 0, result.stderr
    cnr, squares, motion = result.stdout.split()[-3:]
    assert nb.load(cnr).shape == (*case.brain.shape, 2)
    assert np.loadtxt(squares, skiprows=1).shape == case.losses.shape
    assert np.loadtxt(motion).shape == (len(case.bvals), 6)
