"""FSL's formats, against files that the real topup and applytopup wrote."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype.fsl import formats as fsl
from sucor_nipype.io.nifti import open_image
from tests.support import (
    acquire,
    call,
    ncc,
    need,
    real_pair,
    reoriented,
    rms,
    save_for_topup,
    save_pair,
    scanner,
    scorer,
    small_estimate,
    small_pair,
    stack,
    values,
)


@pytest.fixture(params=["las_i", "ras_i"])
def real(data, request):
    return data / "topup_format" / request.param


def head_of(real):
    mean = values(real / "topup_iout.nii.gz").mean(axis=-1)
    return mean > mean.mean()


def rebuilt(coefficients, like):
    return fsl.read_fieldcoef(Path(coefficients), open_image(like)).data


@pytest.mark.parametrize("case", ["las_i", "ras_i", "k2"])
def test_topups_coefficients_rebuild_its_field(data, case):
    folder = data / "topup_format" / case
    field = rebuilt(folder / "topup_fieldcoef.nii.gz", folder / "topup_hz.nii.gz")
    assert np.abs(field - values(folder / "topup_hz.nii.gz")).max() < 0.001


def test_our_coefficients_have_topups_header_also_with_wider_knots(data):
    folder = data / "topup_format/k2"
    ours = fsl.fieldcoef_image(
        open_image(folder / "topup_hz.nii.gz").single(),
        250,
        open_image(folder / "topup_hz.nii.gz").pixdim,
    )
    theirs = nb.load(folder / "topup_fieldcoef.nii.gz")
    assert ours.shape == theirs.shape
    assert np.abs(values(ours) - values(theirs))[3:-3, 3:-3, 3:-3].max() < 0.5
    assert ours.header.get_zooms() == theirs.header.get_zooms()


def test_sucor_topup_agrees_with_topup(real, capsys):
    arguments = (
        f"--imain={real / 'both'}",
        f"--datain={real / 'acqparams.txt'}",
        "--config=b02b0.cnf",
        "--lambda=1,2",
    )
    names = (
        "--out=ours",
        "--fout=hz",
        "--iout=iout.nii.gz",
        "--dfout=warp",
        "--jacout=jac",
        "--rbmout=xfm",
    )
    assert call("topup", *arguments, *names) == 0
    assert (
        capsys.readouterr().err == "--config, --lambda: no effect, as SuCor has nothing to tune.\n"
    )

    head, field = head_of(real), rebuilt("ours_fieldcoef.nii.gz", real / "both.nii.gz")
    assert ncc(field[head], values(real / "topup_hz.nii.gz")[head]) >= 0.95
    assert rms((field - values("hz.nii.gz"))[head]) < 0.05
    ours, theirs = np.loadtxt("ours_movpar.txt"), np.loadtxt(real / "topup_movpar.txt")
    assert ours[:, :3] == pytest.approx(theirs[:, :3], abs=0.2)
    # At 4 mm the two tools differ by a third of a degree; a wrong sign or unit is far outside.
    assert ours[:, 3:] == pytest.approx(theirs[:, 3:], rel=0.33)
    for volume in range(2):
        assert (
            ncc(
                values("iout.nii.gz")[head, volume],
                values(real / "topup_iout.nii.gz")[head, volume],
            )
            > 0.97
        )

    keys = (
        "dim",
        "intent_code",
        "intent_p1",
        "intent_p3",
        "qform_code",
        "sform_code",
        "qoffset_y",
        "srow_x",
        "quatern_b",
        "datatype",
    )
    ours, theirs = (
        nb.load("ours_fieldcoef.nii.gz").header,
        nb.load(real / "topup_fieldcoef.nii.gz").header,
    )
    for key in keys:
        assert np.array_equal(ours[key], theirs[key]), key
    assert np.array_equal(ours["pixdim"][:4], theirs["pixdim"][:4])
    assert (
        nb.load("hz.nii.gz").header["intent_code"]
        == nb.load(real / "topup_hz.nii.gz").header["intent_code"]
    )

    # nitransforms reads FSL's matrices and warps: its result must be our corrected second volume.
    formats, transforms = need("nitransforms.io.fsl"), need("nitransforms")
    second = nb.load(real / "both.nii.gz").slicer[..., 1]
    motion = formats.FSLLinearTransform.from_filename("xfm_02.mat").to_ras(
        moving=second, reference=second
    )
    warp = values(formats.FSLDisplacementsField.from_image(nb.load("warp_02.nii.gz")))
    if not fsl.is_mirrored(second.affine):  # it takes all warps to be of left-handed images
        points = nb.affines.apply_affine(second.affine, np.argwhere(head)) + warp[head]
        voxels = nb.affines.apply_affine(
            np.linalg.inv(second.affine), transforms.Affine(motion).map(points)
        )
        moved = (
            need("scipy.ndimage").map_coordinates(values(second), voxels.T)
            * values("jac_02.nii.gz")[head]
        )
        assert ncc(moved, values("iout.nii.gz")[head, 1]) > 0.995


def test_sucor_apply_reads_topups_output_and_its_movements(real):
    both, head = nb.load(real / "both.nii.gz"), head_of(real)
    codes = [
        encoding.code
        for encoding in fsl.read_acqparams(real / "acqparams.txt", open_image(real / "both.nii.gz"))
    ]
    assert codes == (["i", "i-"] if real.name == "las_i" else ["i-", "i"])
    for volume in range(2):
        nb.save(both.slicer[..., volume], f"{volume}.nii")
    common = "0.nii", "--topup", real / "topup", "--readout-time", 0.03
    assert call("apply", *common, "--pe-dir", codes[0], "-o", "jac.nii") == 0
    assert ncc(values("jac.nii")[head], values(real / "topup_iout.nii.gz")[head, 0]) > 0.99
    assert (
        call(
            "apply",
            *common,
            "--opposite",
            "1.nii",
            "--pe-dir",
            *codes,
            "--inindex",
            1,
            2,
            "-o",
            "lsr.nii",
        )
        == 0
    )
    assert ncc(values("lsr.nii")[head], values(real / "applytopup_lsr.nii.gz")[head]) > 0.97


@pytest.mark.parametrize("axcodes", ["LAS", "RAS"])
def test_acqparams_refer_to_fsls_mirrored_first_axis(axcodes):
    machine = scanner()
    nb.save(
        reoriented(stack(acquire(machine, "i"), acquire(machine, "i-")), "i", axcodes)[0],
        "both.nii",
    )
    Path("acq.txt").write_text("1 0 0 0.05\n-1 0 0 0.05\n")
    assert call("topup", "--imain=both", "--datain=acq.txt", "--fout=hz", "--method=ot") == 0
    field, brain = (
        values(reoriented(nb.load("hz.nii.gz"), "i", "LAS")[0]),
        machine.sample(machine.head.brain) > 0.9,
    )
    assert ncc(field[brain], machine.sample(machine.head.field)[brain]) > 0.9
    assert Path("both_movpar.txt").exists()


def test_interleaved_polarities_and_the_output_type(monkeypatch):
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI")
    pos, neg = small_pair()
    nb.save(stack(pos, neg, pos, neg, neg), "all.nii.gz")
    Path("acq.txt").write_text("".join(f"0 {sign} 0 0.05\n" for sign in (1, -1, 1, -1, -1)))
    assert (
        call(
            "topup",
            "--imain=all",
            "--acqp=acq.txt",
            "--out=t",
            "--fout=hz.nii.gz",
            "--iout=i",
            "--nthr=2",
        )
        == 0
    )
    assert np.loadtxt("t_movpar.txt").shape == (5, 6)
    assert nb.load("i.nii").shape[3] == 5
    assert Path("t_fieldcoef.nii").exists()
    assert call("estimate", "all.nii.gz", "--acqparams", "acq.txt", "-o", "out") == 0
    for field in ("hz.nii", "out/fieldmap.nii.gz"):
        assert np.median(np.abs(values(field) - values(small_estimate().fieldmap))) < 0.1


def test_the_third_axis_works_with_a_warning(capsys):
    nb.save(stack(*(acquire(scanner(), code) for code in ("k", "k-"))), "both.nii")
    Path("acq.txt").write_text("0 0 1 0.05\n0 0 -1 0.05\n")
    assert call("topup", "--imain=both", "--datain=acq.txt", "--method=ot") == 0
    assert "third axis" in capsys.readouterr().err


def test_no_command_overwrites_its_input(capsys):
    pos, _ = save_pair(".")
    Path("acq.txt").write_text("0 1 0 0.05\n")
    nb.save(small_estimate().fieldmap, "field.nii")
    for extension in (".nii.gz", ".json"):
        Path(f"neg{extension}").rename(f"corrected{extension}")
    assert call("topup", "--imain=pos", "--datain=acq.txt", "--logout=acq.txt") == 1
    assert call("apply", pos, "--fieldmap", "field.nii", "-o", pos) == 1
    assert call("estimate", pos, "corrected.nii.gz", "-o", ".") == 1
    assert capsys.readouterr().err.count("is an input, and would be overwritten") == 3


def test_warps_jacobians_and_matrices_are_topups_in_both_storage_orders(real):
    names = "--dfout=warp", "--jacout=jac", "--rbmout=xfm", "--out=ours", "--featout=f", "--debug=0"
    assert call("topup", f"--imain={real}/both", f"--datain={real}/acqparams.txt", *names) == 0
    head = head_of(real.with_name("las_i"))  # these files are left-handed, whatever the input
    for number in "01", "02":
        ours, theirs = (nb.load(f"{base}warp_{number}.nii.gz") for base in ("", real / "topup_"))
        assert ours.affine == pytest.approx(theirs.affine, abs=1e-3)
        assert ncc(values(ours)[head], values(theirs)[head]) > 0.95
        assert values(ours)[head].std() == pytest.approx(values(theirs)[head].std(), rel=0.15)
        ours, theirs = (values(f"{base}jac_{number}.nii.gz") for base in ("", real / "topup_"))
        assert ncc(ours[head], theirs[head]) > 0.8
        ours, theirs = (np.loadtxt(f"{base}xfm_{number}.mat") for base in ("", real / "topup_"))
        assert ours[:3, :3] == pytest.approx(theirs[:3, :3], abs=0.008)
        assert ours[:3, 3] == pytest.approx(theirs[:3, 3], abs=1)


@pytest.mark.parametrize("case", ["phys_flat", "phys_cross"])
def test_a_field_without_an_opposed_pair(data, case):
    images, codes, times = real_pair(data, case)
    assert np.linalg.det(images[0].affine) < 0  # so FSL's codes are those of BIDS
    save_for_topup(images, codes)
    np.savetxt("acq.txt", np.c_[np.loadtxt("acq.txt")[:, :3], times], "%g")
    assert call("topup", "--imain=both", "--datain=acq.txt", "--fout=hz") == 0
    scores = scorer(data, case)("hz.nii.gz")
    assert scores["truth_mae_hz"] <= 4
    assert scores["folded_pct"] <= 0.01
