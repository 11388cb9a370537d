"""The BIDS-App on one subject, on many, and on a study's sidecars."""

from __future__ import annotations

import json
import shutil
from pathlib import Path

from .accuracy import Rows
from .harness import BIN, DATA, ROOT, Cost, measure, peers


def linked_dataset(name: str, subjects: int, pattern: str, source: str) -> Path:
    """Many subjects whose files are links to one real subject's."""
    files = [
        path for path in (DATA / source).glob("*/*") if path.match(pattern) or "anat" in path.parts
    ]
    for number in range(subjects):
        for file in files:
            label = f"sub-{number:04}"
            link = Path(name, label, file.parent.name, file.name.replace(Path(source).name, label))
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    Path(name, "dataset_description.json").write_text('{"Name": "links", "BIDSVersion": "1.10.0"}')
    return Path(name)


def participant(dataset: Path, *arguments: object, repeats: int = 1) -> Cost:
    costs = []
    for _ in range(repeats):
        shutil.rmtree("out", ignore_errors=True)
        costs.append(measure(BIN / "sucor", dataset, "out", "participant", *arguments))
    return sorted(costs, key=lambda cost: cost.wall)[repeats // 2]


def studies() -> Rows:
    yield ["Run", "Wall time", "Peak memory", "Ratio"]

    def row(title: str, cost: Cost, ratio: str = "") -> list[object]:
        return [title, f"{cost.wall:.2f} s", f"{cost.megabytes:.0f} MB", ratio]

    one, many = (linked_dataset(f"siemens{n}", n, "fmap/*", "bids/sub-siemens") for n in (1, 5000))
    for kind, flags in (
        ("Planning one subject", ["--dry-run"]),
        ("One pair, T1w and report", ["--nprocs", 1]),
    ):
        alone, among = (
            participant(root, "--participant-label", "0000", *flags, repeats=3)
            for root in (one, many)
        )
        share = f"{alone.wall / peers()['siemens']['topup']['user_s']:.2f} of TOPUP's recorded time"
        yield row(f"{kind}, in a dataset of 1", alone, share * ("--nprocs" in flags))
        yield row(
            f"{kind}, in a dataset of 5,000",
            among,
            f"{among.wall / alone.wall:.2f} of the row above",
        )

    ten, hundred = (
        participant(many, "--nprocs", 2, "--participant-label", *(f"{n:04}" for n in range(count)))
        for count in (10, 100)
    )
    yield row("10 such subjects, two CPUs", ten)
    yield row(
        "100 such subjects, two CPUs", hundred, f"{hundred.wall / ten.wall:.1f} of the row above"
    )

    sidecar = json.loads((ROOT / "tests/data/format-1_fieldmap.json").read_text())
    for number in range(1000):
        (folder := Path(f"study/sub-{number}/fmap")).mkdir(parents=True)
        sidecar["Measures"]["PairNccAfter"] = 1 - number / 10_000
        (folder / f"sub-{number}_fmapid-a_desc-preproc_fieldmap.json").write_text(
            json.dumps(sidecar)
        )
    yield row("Group level, 1,000 estimates", measure(BIN / "sucor", one, "study", "group"))
