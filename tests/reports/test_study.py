"""The group level of a large study, in a real browser."""

import csv
import json
from pathlib import Path

import numpy as np

from tests.support import ROOT, Dataset, call, read_json

SUBJECTS = 1000


def write_study(count):
    """Subject 7 failed, 8 moved grossly, 9 is merely restless, and 10 has a scan left out."""
    record, random = read_json(ROOT / "tests/data/format-4_fieldmap.json"), np.random.default_rng(0)
    (target,) = record["Targets"]
    Path("out/logs").mkdir(parents=True)
    for number in range(count):
        name, base = f"sub-{number}_dwi.nii.gz", f"sub-{number}_fmapid-a_desc-"
        if number in (7, 10):
            status = "failed" if number == 7 else "left out"
            scan = {"Name": f"sub-{number}_task-a_bold.nii.gz", "Sessions": [], "Status": status}
            log = {"Scans": [scan | {"Reason": "a long reason " * 20}], "SucorFormatVersion": 4}
            Path(f"out/logs/sub-{number}_scans.json").write_text(json.dumps(log))
        if number == 7:
            continue
        motion = {8: 49, 9: 7}.get(number, random.uniform(0.5, 1.5))
        flags = [{"Code": "gross_motion", "Reason": "It moved."}] * (number == 8)
        own = {"Targets": [target | {"Name": name, "RunMotionMm": motion}], "Flags": flags}
        for folder in "fmap", "figures":
            Path(f"out/sub-{number}/{folder}").mkdir(parents=True)
        Path(f"out/sub-{number}/fmap/{base}preproc_fieldmap.json").write_text(
            json.dumps(record | own | {"Status": "check" if flags else "pass"})
        )
        Path(f"out/sub-{number}/figures/{base}thumbnail1_fieldmap.svg").write_text(
            '<svg xmlns="http://www.w3.org/2000/svg" width="160" height="60"/>'
        )


def test_a_thousand_subjects_fit_a_laptop_and_can_be_filtered_and_sorted(visit):
    write_study(SUBJECTS)
    assert call("app", "bids", "out", "group") == 0
    page = visit("out/group_sucor.html")

    def shown():
        return page.locator("#scans tbody tr:not([hidden]) td:first-child").all_text_contents()

    assert shown()[:4] == ["sub-7", "sub-8", "sub-9", "sub-10"]
    assert len(shown()) == page.locator("#scans img").count() + 2 == SUBJECTS + 1
    fits = "e => e.scrollWidth <= e.clientWidth"
    assert all(part.evaluate(fits) for part in page.locator("html, .scrolling").all())
    for kind, subjects in ("failed", ["sub-7"]), ("outlier", ["sub-8", "sub-9"]):
        page.select_option("select", kind)
        assert shown() == subjects
    page.select_option("select", "")
    page.click("button:text('gross motion: 1')")
    assert shown() == ["sub-8"]
    page.fill("input", "")
    for _ in range(2):
        page.click("#scans th:has-text('Motion (mm)')")
    assert shown()[:2] == ["sub-8", "sub-9"]

    rows = list(
        csv.DictReader(Path("out/group_sucor_runs.tsv").read_text().splitlines(), delimiter="\t")
    )
    assert [row["outcome"] for row in rows[:4]] == ["failed", "corrected", "corrected", "left out"]
    assert [*rows[0]] == [*read_json("out/group_sucor_runs.json")]


def test_a_subject_that_failed_is_listed_until_it_is_mended():
    dataset = Dataset("bids")
    dataset.add_subject("good")
    dataset.add_subject("broken")
    source = dataset.root / "sub-broken/fmap/sub-broken_dir-PA_epi.nii.gz"
    whole = source.read_bytes()
    for content, failed in (whole[:20_000], True), (whole, False):
        source.write_bytes(content)
        assert call("app", "bids", "out", "participant", "--method", "ot", "--nprocs", 1) == failed
        assert call("app", "bids", "out", "group") == 0
        first = Path("out/group_sucor_runs.tsv").read_text().splitlines()[1]
        assert all(word in first for word in ("sub-broken", "failed", "dir-PA")) == failed
        assert ("of the subjects failed" in Path("out/group_sucor.html").read_text()) == failed
