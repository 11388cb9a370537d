"""sucor-applytopup, against what the real applytopup wrote."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from sucor_nipype import restore
from tests.memory import LENGTHS, MAX_GROWTH_BYTES, peak_bytes
from tests.support import (
    OPPOSED,
    call,
    ncc,
    save_for_topup,
    small_estimate,
    small_pair,
    stack,
    values,
    with_data,
)


@pytest.mark.parametrize("case", ["las_i", "ras_i"])
@pytest.mark.parametrize("interpolation", ["spline", "trilinear"])
@pytest.mark.parametrize(
    ("name", "rows", "least"), [("jac_1", "1", 0.995), ("jac_2", "2", 0.99), ("lsr", "1,2", 0.98)]
)
def test_the_result_is_applytopups(data, case, interpolation, name, rows, least):
    real = data / "topup_format" / case
    for row in 1, 2:
        nb.save(nb.load(real / "both.nii.gz").slicer[..., row - 1], f"{row}.nii.gz")
    flags = "-a", real / "acqparams.txt", "-t", real / "topup", "-n", interpolation
    assert call("applytopup", "-i", rows, "-x", rows, "-m", name[:3], "-o", "out", *flags) == 0
    mean = values(real / "topup_iout.nii.gz").mean(axis=-1)
    ours, theirs = (
        values(path)[mean > mean.mean()]
        for path in ("out.nii.gz", real / f"applytopup_{name}.nii.gz")
    )
    assert ncc(ours, theirs) >= (least if interpolation == "spline" else 0.97)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)


@pytest.fixture
def flags():
    """Those for a field from sucor-topup, with the scans saved as pos and neg."""
    save_for_topup(small_pair(), OPPOSED)
    assert call("topup", "--imain=both", "--datain=acq.txt", "--out=field") == 0
    for name, image in zip(("pos", "neg"), small_pair(), strict=True):
        nb.save(nb.Nifti1Image(values(image).astype(np.int16), image.affine), f"{name}.nii")
    return "--datain=acq.txt", "--topup=field", "--out=out"


@pytest.mark.parametrize(
    ("output_type", "name", "datatype", "kind"),
    [
        ("NIFTI", "out.nii", "preserve", np.int16),
        ("NIFTI_GZ", "out.nii.gz", "float", np.float32),
        ("NIFTI_PAIR", "out.hdr", "double", np.float64),
    ],
)
def test_the_output_has_the_asked_types(flags, monkeypatch, output_type, name, datatype, kind):
    monkeypatch.setenv("FSLOUTPUTTYPE", output_type)
    assert call("applytopup", "--imain=pos,neg", "--inindex=1,2", f"-d={datatype}", *flags) == 0
    assert nb.load(name).get_data_dtype() == kind
    assert (
        ncc(values(name), values(restore(small_pair(), small_estimate().fieldmap, OPPOSED, 0.05)))
        > 0.9999
    )


def test_values_that_do_not_fit_are_clipped_with_a_warning(flags, capsys):
    assert call("applytopup", "-i", "pos", "-x", 1, "-m", "jac", "-d", "char", *flags) == 0
    assert values("out.nii.gz").max() == 255
    assert "--datatype=float" in capsys.readouterr().err


@pytest.mark.parametrize(("table", "row"), [("0 1 0 0.05\n", 1), ("0 1 0 0.05\n" * 5, 5)])
def test_the_table_may_be_shorter_or_longer_than_the_movements(flags, table, row):
    Path("acq.txt").write_text(table)
    assert call("applytopup", "--imain=pos", f"--inindex={row}", "--method=jac", *flags) == 0
    assert ncc(values("out.nii.gz"), values(small_estimate().corrected)) > 0.99


def test_one_polarity_is_refused_by_lsr_with_a_remedy_that_works(flags, capsys):
    assert call("applytopup", "--imain=pos", "--inindex=1", *flags) == 1
    assert "--method=jac" in capsys.readouterr().err
    assert not Path("out.nii.gz").exists()
    assert call("applytopup", "--imain=pos", "--inindex=1", "--method=jac", *flags) == 0


@pytest.mark.parametrize("method", ["jac", "lsr"])
def test_a_long_series_is_streamed(flags, method):
    peaks = []
    for count in LENGTHS:
        for name, image in zip("ab", small_pair(), strict=True):
            nb.save(stack(*[with_data(image, values(image))] * count), f"{name}.nii")
        peaks.append(peak_bytes("applytopup", "-i", "a,b", "-x", "1,2", "-m", method, *flags))
    assert nb.load("out.nii.gz").shape[3] == LENGTHS[1]
    assert peaks[1] - peaks[0] < MAX_GROWTH_BYTES
