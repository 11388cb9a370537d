"""Text files as people save them give the right values, or a message that names the cause."""

import numpy as np
import pytest

from sucor_nipype import SucorError
from sucor_nipype.fsl.formats import read_acqparams
from sucor_nipype.io.gradients import read_bvals, read_bvecs
from sucor_nipype.io.nifti import checked_image
from sucor_nipype.io.text import MAX_BYTES, read_json
from tests.support import small_pair, stack

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "file.txt").write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_json_in_any_encoding(tmp_path, encoding):
    path = saved(
        tmp_path,
        '{\r\n\t"Site": "Zürich",\r\n\r\n"TotalReadoutTime": 5e-2, "X": NaN}\r\n',
        encoding,
    )
    assert read_json(path) == {"Site": "Zürich", "TotalReadoutTime": 0.05, "X": None}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ('{"A": 1', "not valid JSON"),
        ("[1]", "JSON object"),
        ('{"A": 1, "A": 2}', "'A' twice"),
        ('{"A":' + "[" * 70 + "]" * 70 + "}", "nested"),
        ('{"A":' + "[" * 10**5, "nested"),
        ("{}" + " " * MAX_BYTES, "limit"),
    ],
    ids=range(7),
)
def test_bad_json_is_refused_by_name(tmp_path, text, cause):
    with pytest.raises(SucorError, match=rf"file\.txt: .*{cause}"):
        read_json(saved(tmp_path, text))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        "10 1000 10",
        "10\t1000\t10\t\r\n",
        "10,1000,10\n",
        "10, 1000, 10",
        "10;1000;10",
        "10\r1000\r10",
        "\n10\n\n1000\n10\n\n",
        '"10","1000","10"',
        "1.0e1 1.000000e+03 +10.",
        "# b\n10\xa01000 10",
    ],
)
def test_bvals_in_any_layout(tmp_path, text, encoding):
    assert read_bvals(saved(tmp_path, text, encoding), 3).tolist() == [10, 1000, 10]


def test_a_single_bvalue(tmp_path):
    assert read_bvals(saved(tmp_path, "5"), 1).tolist() == [5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1000", "1 x 2 values for a scan of 3"),
        ("0 1,000 0", "commas inside numbers"),
        ("0,0;1000,5;0,0", "commas inside numbers"),
        ("0,,1000,0", "where a number should be"),
        ("0 nan 0", "'nan'"),
        ("0 -1000 0", "negative"),
        ("0 1\n0", "line 2"),
        ("\n\n", "no numbers"),
    ],
)
def test_doubtful_bvals_are_refused_by_name(tmp_path, text, cause):
    with pytest.raises(SucorError, match=rf"file\.txt: .*{cause}"):
        read_bvals(saved(tmp_path, text), 3)


@pytest.mark.parametrize(
    "text", ["0 1\n0 0\n0 -0.5", "nan 1\nNaN 0\nnan -.5", "0,0,0\r\n1,0,\u22120.5"]
)
def test_bvecs_in_rows_or_columns(tmp_path, text):
    assert read_bvecs(saved(tmp_path, text), 2).tolist() == [[0, 1], [0, 0], [0, -0.5]]


@pytest.mark.parametrize(
    "text",
    ["0 1 0 .05\n0 -1 0 0.06", "0,1,0,0.05\r\n\r\n0,-1,0,6e-2\r\n", "0 0\n1 -1\n0 0\n0.05 0.06"],
)
def test_acqparams_in_rows_or_columns(tmp_path, text):
    encodings = read_acqparams(saved(tmp_path, text), checked_image(stack(*small_pair()), "both"))
    assert np.array([e.shift for e in encodings]).tolist() == [[0, 0.05, 0], [0, -0.06, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1 0 0.05", "has 2 volumes"),
        ("0 1 0 0.05\n0.7 0.7 0 0.05", "row 2"),
        ("0 1 0 50\n0 -1 0 50", "milliseconds"),
        ("0 1 0 0,05\n0 -1 0 0,05", "commas inside numbers"),
    ],
)
def test_doubtful_acqparams_are_refused_by_name(tmp_path, text, cause):
    with pytest.raises(SucorError, match=rf"file\.txt.*{cause}"):
        read_acqparams(saved(tmp_path, text), checked_image(stack(*small_pair()), "both"))
