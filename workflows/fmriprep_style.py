"""An fMRIPrep-style pipeline to copy: a field from an opposed pair corrects a BOLD run.

python fmriprep_style.py OUT BOLD EPI EPI [EPI ...] [--t1w FILE]
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from sucor_nipype.interfaces import ApplySuCor, T1wAgreement
from sucor_nipype.workflows import init_sucor_wf

# isort: split
from nipype import DataSink, Node, Workflow


def init_bold_sdc_wf(
    bold: Path, epis: Sequence[Path], output_dir: Path, t1w: Path | None = None
) -> Workflow:
    fieldmap_wf = init_sucor_wf(name="fieldmap_wf")
    # Without inputnode.metadata, each scan's sidecar is read from beside it.
    fieldmap_wf.inputs.inputnode.in_data = [str(path) for path in epis]
    unwarp = Node(ApplySuCor(in_file=bold), name="unwarp")
    save = Node(DataSink(base_directory=str(output_dir)), name="save")

    workflow = Workflow(name="bold_sdc_wf", base_dir=str(output_dir / "work"))
    workflow.connect([
        (fieldmap_wf, unwarp, [("outputnode.fmap", "fieldmap")]),
        (fieldmap_wf, unwarp, [("outputnode.fmap_ref", "reference")]),
        (fieldmap_wf, save, [("outputnode.fmap", "fmap"), ("outputnode.sidecar", "fmap.@sidecar")]),
        (unwarp, save, [("out_file", "bold")]),
    ])  # fmt: skip
    if t1w:
        check = Node(T1wAgreement(t1w=t1w, before=bold), name="t1w_agreement")
        workflow.connect(
            [(unwarp, check, [("out_file", "after")]), (check, save, [("out_t1w", "t1w")])]
        )
    return workflow


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("bold", type=Path)
    parser.add_argument("epis", type=Path, nargs="+")
    parser.add_argument("--t1w", type=Path, help="also align this T1w to the corrected run")
    args = parser.parse_args(argv)
    epis = [path.absolute() for path in args.epis]
    t1w = args.t1w and args.t1w.absolute()
    init_bold_sdc_wf(args.bold.absolute(), epis, args.output_dir.absolute(), t1w).run()


if __name__ == "__main__":
    main()
