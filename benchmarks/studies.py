"""The BIDS-App on one subject, on many, and on a study's sidecars."""

from __future__ import annotations

from pathlib import Path

from .harness import (
    BIN,
    DATA,
    ROOT,
    Command,
    Cost,
    Rows,
    alternate,
    measure,
)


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


def participant(dataset: Path, subjects: int, *flags: object) -> Command:
    labels = "--participant-label", *(f"{number:04}" for number in range(subjects))
    return [BIN / "sucor", dataset, "out", "participant", *labels, *flags]


def studies() -> Rows:
    yield ["Run", "Wall time", "Peak memory", "Ratio"]

    def row(title: str, cost: Cost, ratio: str = "") -> list[object]:
        return [title, f"{cost.wall:.2f} s", f"{cost.megabytes:.0f} MB", ratio]

    def above(cost: Cost, other: Cost) -> str:
        return f"{cost.wall / other.wall:.2f} of the row above"

    one, many = (linked_dataset(f"siemens{n}", n, "fmap/*", "bids/sub-siemens") for n in (1, 5000))
    plans = {root.name: participant(root, 1, "--dry-run") for root in (one, many)}
    alone, among = alternate(plans, 5).values()
    yield row("Planning one subject, in a dataset of 1", alone)
    yield row("The same, in a dataset of 5,000", among, above(among, alone))

    (pair,) = alternate({"now": participant(one, 1, "--nprocs", 1)}, 3).values()
    yield row("One pair, T1w and page", pair)

    few, more = (measure(participant(many, count, "--nprocs", 2)) for count in (4, 40))
    yield row("4 such subjects, two CPUs", few)
    yield row("40 such subjects, two CPUs", more, above(more, few))

    sidecar, costs = (ROOT / "tests/data/format-4_fieldmap.json").read_text(), []
    for subjects in 1000, 4000:
        for number in range(subjects):
            (folder := Path(f"study/sub-{number}/fmap")).mkdir(parents=True, exist_ok=True)
            (folder / f"sub-{number}_fmapid-a_desc-preproc_fieldmap.json").write_text(sidecar)
        costs.append(measure([BIN / "sucor", one, "study", "group"]))
    yield row("Group level, 1,000 subjects", costs[0])
    yield row("The same, 4,000", costs[1], above(*costs[::-1]))
