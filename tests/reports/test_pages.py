"""The pages, in a real browser, and the group table."""

import csv
import json
import shutil
from pathlib import Path

from sucor_nipype.reports.group import cell
from tests.support import ROOT, Dataset, call, read_json, values

MARKUP = '<img src=x onerror="document.title=1">{{7*7}}{out_dir}'


def test_subject_pages_show_every_figure_and_flag(derivatives, visit):
    for subject, figures in ("ge", 14), ("siemens", 28), ("uih", 12):
        page = visit(derivatives / f"sub-{subject}.html")
        assert page.locator("img").count() == figures
        text = page.inner_text("body")
        assert "arXiv:2603.16758" in text
        assert ("was shimmed otherwise" in text) == (subject == "siemens")


def test_the_group_page_puts_flagged_estimates_first_sorts_and_links(derivatives, visit):
    shutil.copytree(derivatives, "out", copy_function=shutil.copyfile)
    (last,) = Path("out").glob("sub-uih/fmap/*preproc_fieldmap.json")
    flags = [{"Code": "large_motion", "Reason": "The head moved."}]
    last.write_text(json.dumps(read_json(last) | {"Status": "check", "Flags": flags}))
    assert call("app", "bids", "out", "group") == 0
    page = visit("out/group_sucor.html")
    assert page.locator("#estimates tbody .badge").all_inner_texts() == ["check", *["pass"] * 4]
    for descending in (False, True):
        page.click("#estimates th:has-text('Shift')")
        shifts = [
            float(text) for text in page.locator("#estimates td:nth-child(15)").all_inner_texts()
        ]
        assert shifts == sorted(shifts, reverse=descending)
    page.click("#estimates tr:has-text('pepolardwi') a")
    assert page.locator(":target h1").inner_text() == "Field pepolardwi"


def test_the_group_table_has_a_described_row_an_estimate(derivatives):
    with (derivatives / "group_sucor.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["participant_id"] for row in rows] == ["sub-ge"] * 2 + ["sub-siemens"] * 2 + [
        "sub-uih"
    ]
    assert list(rows[0]) == list(read_json(derivatives / "group_sucor.json"))
    assert rows[0]["t1w_mi_after"] == "n/a"
    assert float(rows[2]["t1w_mi_after"]) > float(rows[2]["t1w_mi_before"])


def test_one_pair_gets_the_same_page(data, visit):
    folder = data / "pairs/siemens"
    scans = folder / "pos.nii.gz", folder / "neg.nii.gz"
    assert (
        call(
            "estimate",
            *scans,
            "-o",
            "o ut",
            "--method",
            "ot",
            "--report",
            "--t1w",
            folder / "T1w.nii.gz",
        )
        == 0
    )
    assert visit("o ut/report.html").locator("img").count() == 8


def test_markup_in_a_sidecar_stays_text(visit):
    dataset = Dataset("bids")
    dataset.add_pair(B0FieldIdentifier=MARKUP, IntendedFor=MARKUP)
    assert call("app", "bids", "out", "participant", "--method", "ot") == 0
    page = visit("out/sub-01.html")
    assert MARKUP in page.inner_text("body")
    assert page.title() == "sub-01"


def test_the_group_level_reads_only_sidecars_and_their_text_stays_text(visit, capsys):
    sidecar = read_json(ROOT / "tests/data/format-1_fieldmap.json")
    sidecar |= {
        "Method": "=1+1",
        "Status": "check",
        "Flags": [{"Code": MARKUP, "Reason": "@SUM(A1)\tx\ny"}],
    }
    (folder := Path("out/sub-01/fmap")).mkdir(parents=True)
    (folder / "sub-01_fmapid-a_desc-preproc_fieldmap.json").write_text(json.dumps(sidecar))
    (folder / "sub-01_fmapid-b_desc-preproc_fieldmap.json").write_text("{")
    assert call("app", "bids", "out", "group") == 1
    assert "fmapid-b" in capsys.readouterr().err
    assert MARKUP.replace("_", " ") in visit("out/group_sucor.html").inner_text("tbody")
    with open("out/group_sucor.tsv") as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert (row["method"], row["reasons"]) == ("'=1+1", "'@SUM(A1) x y")


def test_negative_numbers_stay_numbers_and_no_part_of_a_cell_is_a_formula():
    assert [cell(value) for value in (-0.5, None, "-1+2", "a,=b")] == [
        "-0.5",
        "n/a",
        "'-1+2",
        "a,'=b",
    ]


def test_a_fieldmapless_page_promises_only_what_it_shows_and_its_colour_bar_owns_to_clipping(
    demo, visit
):
    text = visit(demo / "derivatives/sub-single.html").inner_text("body")
    assert not [w for w in ("another head", "pile-up", "polarities") if w in text]
    folder = demo / "derivatives/sub-single"
    field, mask = (values(*folder.glob(f"fmap/*{n}.nii.gz")) for n in ("preproc_fieldmap", "mask"))
    labels = visit(*folder.glob("figures/*-field_fieldmap.svg")).locator("text").all_text_contents()
    assert labels[-1].startswith("≥")
    assert float(labels[-1].split()[1]) < field[mask > 0].max()

    flicker = visit(*folder.glob("figures/*-fitted_fieldmap.svg"))
    left, right = (label.bounding_box() for label in flicker.locator(".first text").all())
    assert left["x"] + left["width"] < right["x"]
