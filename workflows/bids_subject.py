"""A whole pipeline to copy: find a subject's scans, correct its DWI runs, and check by the T1w.

python bids_subject.py BIDS_DIR SUBJECT OUT [--field NUMBER]
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from sucor_nipype import SucorError
from sucor_nipype.interfaces import ApplySuCor, ExtractB0, FindFieldmaps, SuCor, T1wAgreement

# isort: split
from nipype import DataSink, MapNode, Node, Workflow

ONLY_DWI = {name: {"suffix": "dwi"} for name in ("bold", "cbv", "sbref", "asl", "m0scan")}


def pick(items: list, index: int) -> object:  # Nipype runs this without the module's imports
    return items[index]


def init_subject_dwi_wf(bids_dir: Path, subject: str, output_dir: Path, field: int = 0) -> Workflow:
    find = Node(FindFieldmaps(bids_dir=bids_dir, subject=subject, bids_filters=ONLY_DWI), "find")
    b0 = MapNode(ExtractB0(), iterfield=["in_file"], name="extract_b0")
    sucor = Node(SuCor(), name="sucor")
    unwarp = MapNode(ApplySuCor(), iterfield=["in_file"], name="unwarp")
    check = MapNode(T1wAgreement(), iterfield=["before", "after"], name="t1w_agreement")
    save = Node(DataSink(base_directory=str(output_dir), parameterization=False), name="save")

    workflow = Workflow(name="subject_dwi_wf", base_dir=str(output_dir / "work"))
    workflow.connect([
        (find, b0, [(("sources", pick, field), "in_file")]),
        (find, sucor, [(("metadata", pick, field), "metadata")]),
        (b0, sucor, [("out_file", "in_files")]),
        (find, unwarp, [(("targets", pick, field), "in_file")]),
        (sucor, unwarp, [("out_fieldmap", "fieldmap"), ("out_corrected", "reference")]),
        (find, check, [(("t1w", pick, field), "t1w"), (("targets", pick, field), "before")]),
        (unwarp, check, [("out_file", "after")]),
        (sucor, save, [("out_fieldmap", "fmap")]),
        (unwarp, save, [("out_file", "dwi")]),
        (check, save, [("out_t1w", "t1w")]),
    ])  # fmt: skip
    return workflow


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("subject", help="one with a T1w")
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("--field", type=int, default=0, help="which of its DWI fields, from 0")
    args = parser.parse_args(argv)
    folders = args.bids_dir.absolute(), args.output_dir.absolute()
    try:
        found = FindFieldmaps(
            bids_dir=folders[0], subject=args.subject, bids_filters=ONLY_DWI
        ).run()
    except SucorError as error:
        parser.error(str(error))
    targets, t1ws = (
        items[args.field : args.field + 1] for items in (found.outputs.targets, found.outputs.t1w)
    )
    if not (any(targets) and any(t1ws)):
        parser.error(
            f"{args.subject} has no T1w, or no DWI for field {args.field}. Choose another."
        )
    init_subject_dwi_wf(folders[0], args.subject, folders[1], args.field).run()


if __name__ == "__main__":
    main()
