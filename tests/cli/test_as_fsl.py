"""sucor-as-fsl, with the clients' own installed code."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import estimate, restore
from sucor_nipype.fsl.formats import read_fieldcoef
from sucor_nipype.io.nifti import open_image
from tests.support import (
    BIN,
    OPPOSED,
    acquire,
    as_fsl,
    contents,
    ncc,
    need,
    read_json,
    rms,
    save_for_topup,
    save_pair,
    save_scan,
    scanner,
    scorer,
    small_estimate,
    small_pair,
    stored_pair,
    truth_of,
    unavailable,
    values,
    write_script,
)

STORAGE = pytest.mark.parametrize(
    ("axis", "axcodes"), [(axis, order) for axis in "ij" for order in ("LAS", "RAS")]
)


@pytest.fixture
def fsl():
    """A stand-in for an installation."""
    for name in "topup", "applytopup", "eddy":
        write_script(f"fsl/bin/{name}", f'echo "real {name} $*"')
    Path("fsl/etc/flirtsch").mkdir(parents=True)
    Path("fsl/etc/fslversion").write_text("6.0.5\n")
    Path("fsl/etc/flirtsch/b02b0.cnf").write_text("theirs\n")
    return Path("fsl").absolute()


def test_arguments_and_the_exit_code_pass_through_and_nothing_is_left(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    words = "a b", "$HOME", "--write", "", "*"
    script = write_script("show", 'printf "%s|" "$@"; exit 7')
    result = as_fsl(script, *words, TMPDIR=str(scratch))
    assert (result.returncode, result.stdout) == (7, "a b|$HOME|--write||*|")
    assert "never called" in result.stderr
    assert list(scratch.iterdir()) == []
    assert as_fsl("no-such-command").returncode == 127


@pytest.mark.parametrize(("trap", "status"), [("trap 'exit 9' TERM", 9), (":", -signal.SIGTERM)])
def test_a_signal_reaches_the_command(tmp_path, trap, status):
    (scratch := tmp_path / "scratch").mkdir()
    script = write_script("wait", f"{trap}\necho ready\nwhile true; do sleep 0.05; done")
    environment = os.environ | {"TMPDIR": str(scratch)}
    job = subprocess.Popen([BIN / "sucor-as-fsl", script], stdout=subprocess.PIPE, env=environment)
    job.stdout.readline()
    job.terminate()
    assert job.wait(60) == status
    assert list(scratch.iterdir()) == []


def test_the_rest_of_an_installation_is_found_and_never_changed(fsl):
    before = contents(fsl)
    script = "eddy 1; $FSLDIR/bin/eddy 2; cat $FSLDIR/etc/{fslversion,flirtsch/b02b0.cnf}; topup -h"
    result = as_fsl("bash", "-ec", script, FSLDIR=str(fsl), PATH=f"{fsl}/bin:{os.defpath}")
    assert result.stdout.startswith("real eddy 1\nreal eddy 2\n6.0.5\ntheirs\nusage: sucor-topup")
    assert "never changed" in as_fsl("--write", fsl / "ours", FSLDIR=str(fsl)).stderr
    assert contents(fsl) == before


def test_a_written_folder_works_alone_and_only_ours_is_overwritten(fsl):
    for _ in range(2):
        result = as_fsl("--write", "my folder", FSLDIR=str(fsl))
        assert result.returncode == 0
    script = f'{result.stdout}\napplytopup --version; "$FSLDIR/bin/eddy"'
    printed = subprocess.check_output(["bash", "-ec", script], env={"PATH": os.defpath}, text=True)
    assert printed.startswith("sucor-nipype")
    assert "real eddy" in printed
    theirs = contents(fsl)
    result = as_fsl("--write", fsl)
    assert (result.returncode, contents(fsl)) == (1, theirs)
    assert "was not made by sucor-as-fsl" in result.stderr


def test_a_check_reaches_the_user_when_the_client_hides_our_output():
    save_for_topup([acquire(scanner(), "j", seed=seed) for seed in (1, 2)], OPPOSED)
    result = as_fsl("sh", "-c", "topup --imain=both --datain=acq.txt --out=field >log 2>&1")
    assert "check: The scans are distorted alike" in result.stderr
    assert read_json("field_sucor.json")["Status"] == "check"


HCP = """
$FSLDIR/bin/topup --imain=both --datain=acq.txt --config=b02b0.cnf --out=Coefficients \\
    --iout=Magnitudes --fout=TopupField --dfout=WarpField --rbmout=MotionMatrix --jacout=Jacobian -v
$FSLDIR/bin/applytopup --imain=pos,neg --topup=Coefficients --datain=acq.txt \\
    --inindex=1,3 --out=hifi
$FSLDIR/bin/eddy --topup=Coefficients
"""


def test_a_script_like_the_hcp_pipelines_gets_every_file_that_they_read(fsl):
    pos, neg = small_pair()
    save_for_topup([pos, pos, neg, neg], ["j", "j", "j-", "j-"])
    save_pair(".")
    result = as_fsl(write_script("pipeline", HCP), FSLDIR=str(fsl))
    assert result.returncode == 0, result.stderr
    assert "real eddy --topup=Coefficients" in result.stdout
    for number in "01", "02", "03", "04":
        assert nb.load(f"WarpField_{number}.nii.gz").shape == (*pos.shape, 3)
        assert nb.load(f"Jacobian_{number}.nii.gz").shape == pos.shape
        assert np.loadtxt(f"MotionMatrix_{number}.mat") == pytest.approx(np.eye(4), abs=0.3)
    assert np.loadtxt("Coefficients_movpar.txt").shape == (4, 6)
    assert nb.load("Magnitudes.nii.gz").shape[3] == 4
    gap = values("TopupField.nii.gz") - values(small_estimate().fieldmap)
    assert rms(gap[truth_of(scanner())[1]]) < 0.05
    assert (
        ncc(
            values("hifi.nii.gz"),
            values(restore([pos, neg], small_estimate().fieldmap, OPPOSED, 0.05)),
        )
        > 0.9999
    )


NIPYPE = """
from nipype.interfaces import fsl
found = fsl.TOPUP(in_file="both.nii.gz", encoding_file="acq.txt", out_field="hz.nii.gz").run().outputs
fsl.ApplyTOPUP(
    in_files=["pos.nii.gz", "neg.nii.gz"], encoding_file="acq.txt", in_index=[1, 2], datatype="float",
    in_topup_fieldcoef=found.out_fieldcoef, in_topup_movpar=found.out_movpar, out_corrected="lsr.nii.gz",
).run()
"""  # noqa: E501


@STORAGE
@pytest.mark.slow_after(1)
def test_nipypes_interfaces_give_our_field(axis, axcodes):
    images, codes, fsl_codes = stored_pair(axis, axcodes)
    save_for_topup(images, fsl_codes)
    for name, image in zip(("pos", "neg"), images, strict=True):
        nb.save(image, f"{name}.nii.gz")
    result = as_fsl(sys.executable, "-c", NIPYPE)
    assert result.returncode == 0, result.stderr
    ours = estimate(images, codes, 0.05)
    assert rms(values("hz.nii.gz") - values(ours.fieldmap)) < 0.01
    assert ncc(values("lsr.nii.gz"), values(restore(images, ours.fieldmap, codes, 0.05))) > 0.9999


# The workflow also calls AFNI and ANTs, for which stand-ins copy the input.
VOLREG = """
while (($# > 1)); do
    case $1 in -prefix) out=$2 ;; -1Dfile | -1Dmatrix_save | -maxdisp1D) tables+=("$2") ;; esac
    shift
done
cp "$1" "$out"
for table in "${tables[@]}"; do printf '1 0 0 0 0 1 0 0 0 0 1 0\\n%.0s' 1 2 >"$table"; done
"""
N4 = """
while (($#)); do
    case $1 in --input-image) in=$2 ;; --output) out=$2 ;; esac
    shift
done
cp "$in" "$out"
"""
SDCFLOWS = """
import json, os, shutil
from sdcflows.workflows.fit.pepolar import init_topup_wf
workflow = init_topup_wf()
workflow.base_dir = "work"
workflow.config["execution"]["remove_unnecessary_outputs"] = False
workflow.inputs.inputnode.in_data = [os.path.abspath(f"{n}.nii.gz") for n in "01"]
workflow.inputs.inputnode.metadata = [json.load(open(f"{n}.json")) for n in "01"]
nodes = {node.name: node for node in workflow.run().nodes}
shutil.copy(nodes["from_las_fmap"].result.outputs.out_file, "hz.nii.gz")
"""


@STORAGE
@pytest.mark.slow_after(1)
def test_sdcflows_own_topup_workflow_gives_our_field(axis, axcodes):
    need("sdcflows")
    images, codes, _ = stored_pair(axis, axcodes)
    for number, scan in enumerate(zip(images, codes, strict=True)):
        save_scan(f"{number}.nii.gz", *scan)
    write_script("others/N4BiasFieldCorrection", N4)
    others = write_script("others/3dvolreg", VOLREG).parent
    result = as_fsl(sys.executable, "-c", SDCFLOWS, PATH=f"{others}:{os.defpath}")
    assert result.returncode == 0, result.stdout + result.stderr
    ours = estimate(images, codes, 0.05)
    brain = values(ours.mask) > 0
    # The workflow clips the brightest values before it calls topup.
    assert ncc(values("hz.nii.gz")[brain], values(ours.fieldmap)[brain]) > 0.995
    assert np.median(np.abs(values("hz.nii.gz") - values(ours.fieldmap))[brain]) < 0.3


EDDY = """
for flag; do
    case $flag in --imain=*) in=${flag#*=} ;; --out=*) out=${flag#*=} ;; --topup=*) field=${flag#*=} ;; esac
done
mrconvert -quiet "$in" "$out.nii.gz"
cp bvecs "$out.eddy_rotated_bvecs"
cp "${field}_fieldcoef.nii.gz" topup_in.nii "$KEPT"
"""  # noqa: E501


def mrtrix(*command):
    subprocess.run([*map(str, command), "-quiet"], check=True)


@pytest.mark.parametrize("design", ["pair", "all", "header"])
@pytest.mark.slow_after(1)
def test_dwifslpreproc_hands_our_field_to_eddy(data, design):
    script = shutil.which("dwifslpreproc") or unavailable("MRtrix is not installed")
    for name in "PA", "AP":
        base = data / f"bids/sub-siemens/dwi/sub-siemens_dir-{name}_dwi"
        tables = "-fslgrad", f"{base}.bvec", f"{base}.bval"
        sidecar = ("-json_import", f"{base}.json") * (design == "header")
        mrtrix("mrconvert", f"{base}.nii.gz", f"{name}.mif", *tables, *sidecar, "-coord", 3, "0:3")
        mrtrix("mrconvert", f"{name}.mif", f"{name}_b0.mif", "-coord", 3, 0)
    mrtrix("mrcat", "PA.mif", "AP.mif", "all.mif", "-axis", 3)
    mrtrix("mrcat", "PA_b0.mif", "AP_b0.mif", "pair.mif", "-axis", 3)
    encoding = "-pe_dir", "j", "-readout_time", "0.0475693"
    arguments = {
        "pair": ("PA.mif", "out.mif", "-rpe_pair", "-se_epi", "pair.mif", *encoding),
        "all": ("all.mif", "out.mif", "-rpe_all", *encoding),
        "header": ("all.mif", "out.mif", "-rpe_header"),
    }[design]
    eddy = write_script("others/eddy_openmp", EDDY)
    # The script needs the system's Python.
    path = f"{eddy.parent}:{Path(script).parent}:{os.defpath}"
    result = as_fsl(script, *arguments, PATH=path, KEPT=os.getcwd())
    assert result.returncode == 0, result.stderr
    assert Path("out.mif").exists()

    (coefficients,) = Path().glob("*_fieldcoef.nii.gz")
    field = read_fieldcoef(coefficients, open_image(Path("topup_in.nii")))
    like = nb.load(data / "pairs/siemens/pos.nii.gz")
    handed_on = nb.Nifti1Image(field.on_grid(like.affine, like.shape[:3]), like.affine)
    assert scorer(data, "siemens")(handed_on)["gre_rmse_hz"] <= 4.2
