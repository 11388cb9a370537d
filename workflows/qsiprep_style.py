"""A QSIPrep-style pipeline to copy: the b=0 volumes of opposed DWI runs correct those runs.

    python qsiprep_style.py OUT DWI DWI [DWI ...]

It also saves what the steps around eddy take: the field in Hz, and an ITK warp for each run.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from sucor_nipype.interfaces import ApplySuCor, ExtractB0, SuCor

# isort: split
from nipype import DataSink, MapNode, Node, Workflow


def init_dwi_sdc_wf(runs: Sequence[Path], output_dir: Path) -> Workflow:
    b0 = MapNode(ExtractB0(b0_threshold=100), iterfield=["in_file"], name="extract_b0")
    b0.inputs.in_file = list(runs)
    sucor = Node(SuCor(save_warps=True), name="sucor")
    unwarp = MapNode(ApplySuCor(), iterfield=["in_file", "transform"], name="unwarp")
    unwarp.inputs.in_file = list(runs)
    save = Node(DataSink(base_directory=str(output_dir), parameterization=False), name="save")

    workflow = Workflow(name="dwi_sdc_wf", base_dir=str(output_dir / "work"))
    workflow.connect([
        (b0, sucor, [("out_file", "in_files"), ("metadata", "metadata")]),
        (sucor, unwarp, [("out_fieldmap", "fieldmap"), ("out_transforms", "transform")]),
        (sucor, save, [("out_fieldmap", "fmap")]),
        (sucor, save, [("itk_warps", "warps"), ("itk_scalings", "scalings")]),
        (unwarp, save, [("out_file", "dwi")]),
    ])  # fmt: skip
    return workflow


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("runs", type=Path, nargs="+")
    args = parser.parse_args(argv)
    init_dwi_sdc_wf([path.absolute() for path in args.runs], args.output_dir.absolute()).run()


if __name__ == "__main__":
    main()
