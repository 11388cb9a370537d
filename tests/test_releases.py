"""What the earlier releases wrote still opens. `test_docs` runs the manual's examples."""

import csv
import shutil
from pathlib import Path

import pytest

from sucor_nipype import __version__
from tests.support import Dataset, call, ncc, values, with_the_pairs_shim

RELEASES = {"1.0.0": "format_1", "1.1.0": "format_2", "1.2.0": "format_3", "1.3.0": "format_4"}


def table():
    return list(
        csv.DictReader(Path("old/group_sucor.tsv").read_text().splitlines(), delimiter="\t")
    )


def test_what_another_release_finished_is_run_again(monkeypatch, capsys):
    Dataset("bids").add_pair()
    skipped = []
    for version in "1.1.0", "1.1.0", __version__:
        monkeypatch.setattr("sucor_nipype.app.job.__version__", version)
        assert call("app", "bids", "out", "participant", "--nprocs", 1, "--method", "ot") == 0
        skipped.append("up to date" in capsys.readouterr().out)
    assert skipped == [False, True, False]


@pytest.mark.parametrize("version", RELEASES)
def test_its_derivatives_open_whole(data, version):
    shutil.copytree(data / RELEASES[version], "old", copy_function=shutil.copyfile)
    for folder in Path("old"), *Path("old").glob("**/"):
        folder.chmod(0o755)

    (before,) = table()
    assert call("app", data / "bids", "old", "group") == 0
    assert before.items() <= table()[0].items()

    (field,), (theirs,) = (Path("old").rglob(f"*preproc_{s}.nii.gz") for s in ("fieldmap", "bold"))
    (raw,) = data.glob("bids/sub-siemens/func/*.nii.gz")
    assert call("apply", with_the_pairs_shim(raw), "--fieldmap", field, "-o", "again.nii.gz") == 0
    assert ncc(values("again.nii.gz"), values(theirs)) > 0.9999

    Path("dwi.json").write_text('{"bold": {"task": "none"}}')
    flags = "--participant-label", "siemens", "--bids-filter-file", "dwi.json", "--nprocs", 1
    assert call("app", data / "bids", "old", "participant", *flags) == 1
    assert call("app", data / "bids", "old", "participant", *flags, "--overwrite") == 0
    page = Path("old/sub-siemens.html").read_text()
    pages = page + Path("old/group_sucor.html").read_text()  # which has the thumbnails
    assert all(
        figure.name in pages for figure in data.glob(f"{RELEASES[version]}/sub-siemens/figures/*")
    )
    assert f"sucor-nipype {version}" in page
