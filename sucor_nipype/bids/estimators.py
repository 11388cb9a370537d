"""The estimators that sdcflows finds in a subject, since fMRIPrep asks for fields by their ids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from ..io.encoding import DIRECTION
from .index import BidsFile
from .links import Links, grouped

# What sdcflows needs of a gradient-echo map: keys in its sidecar, and other files beside it.
GRE_NEEDS = {
    "fieldmap": ({"Units"}, {"magnitude"}),
    "phasediff": ({"EchoTime1", "EchoTime2"}, {"magnitude1"}),
    "phase1": ({"EchoTime"}, {"phase2", "magnitude1", "magnitude2"}),
}


@dataclass(frozen=True)
class Estimator:
    """``intents`` are paths from the subject's folder."""

    identifier: str
    sources: Sequence[BidsFile]
    intents: Sequence[str]


def from_subject(file: BidsFile) -> str:
    return file.relative.partition("/")[2]


def in_pybids_order(files: Sequence[BidsFile]) -> list[BidsFile]:
    from bids.utils import natural_sort

    return natural_sort(list(files), "relative")


def sdcflows_estimators(links: Links) -> list[Estimator]:
    seen = [file for file in links.files if file.entities.get("part", "mag") == "mag"]
    declared = []
    for name in dict.fromkeys(name for file in seen for name in file.links["B0FieldIdentifier"]):
        sources = [file for file in seen if name in file.links["B0FieldIdentifier"]]
        if is_estimator(sources, seen):
            # Here sdcflows takes IntendedFor as it stands, so a BIDS URI names nothing.
            intents = [entry for file in sources for entry in file.links["IntendedFor"]]
            declared.append(Estimator(name, sources, intents))
    if declared or not any(file.datatype == "fmap" for file in seen):
        return declared

    automatic, found = (f"auto_{number:05}" for number in count()), []
    for sources, intents in searched(in_pybids_order(seen), links):
        names = [name for file in sources for name in file.links["B0FieldIdentifier"]]
        found.append(Estimator(names[0] if names else next(automatic), sources, intents))
    return found


def is_estimator(sources: Sequence[BidsFile], files: Sequence[BidsFile]) -> bool:
    for file in (file for file in sources if file.suffix in GRE_NEEDS):
        keys, suffixes = GRE_NEEDS[file.suffix]
        beside = {other.suffix for other in files if other.key_without() == file.key_without()}
        return keys <= file.metadata.keys() and suffixes <= beside
    directions = {file.stated_direction for file in sources if file.is_epi}
    has_anatomy = any(file.suffix in ("T1w", "T2w") for file in sources)
    return None not in directions and len(directions) > (not has_anatomy)


def searched(files: Sequence[BidsFile], links: Links) -> Iterator[tuple[list[BidsFile], list[str]]]:
    """The sources and the intents of each estimator that no identifier declares, in order."""

    def intents(file: BidsFile) -> tuple[str, ...]:
        prefix = f"bids::{file.relative.partition('/')[0]}/"
        return tuple(entry.removeprefix(prefix) for entry in file.links["IntendedFor"])

    for file in files:
        if file.suffix in GRE_NEEDS and is_estimator([file], files):
            yield [file], list(intents(file))

    epis, paired = [file for file in files if file.suffix == "epi"], set()
    for batch in batches([file for file in epis if "dir" in file.entities]):
        for sources in grouped(batch, intents):
            if len({file.entities["dir"] for file in batch}) > 1 and is_estimator(sources, files):
                paired.update(sources)
                yield sources, list(intents(sources[0]))

    for epi in (file for file in epis if file not in paired):
        targets = [t for t in links.intended.get(epi, ()) if from_subject(t) in intents(epi)]
        sbrefs = [target for target in targets if target.suffix == "sbref"]
        for target in sbrefs or targets:
            served = [target]
            if sbrefs:
                names = target.entities.items()
                served = [t for t in targets if t not in sbrefs and names <= t.entities.items()]
            if is_estimator([epi, target], files):
                yield [epi, target], [*map(from_subject, served)]


def batches(epis: Sequence[BidsFile]) -> list[list[BidsFile]]:
    """By session, acq and ce, each in pybids' order and with no label last."""
    from bids.utils import natural_sort

    keys = ("ses", "acq", "ce")
    orders = [
        [*natural_sort(sorted({f.entities[key] for f in epis if key in f.entities})), None]
        for key in keys
    ]

    def place(file: BidsFile) -> tuple[int, ...]:
        return tuple(o.index(file.entities.get(key)) for key, o in zip(keys, orders, strict=True))

    return grouped(sorted(epis, key=place), place)


def chosen_for(run: BidsFile, estimators: Sequence[Estimator]) -> Estimator | None:
    """The estimator that fMRIPrep takes for the first file of a BOLD run."""
    by_name = {estimator.identifier: estimator for estimator in estimators}
    names = run.links["B0FieldSource"] or sorted(
        estimator.identifier for estimator in estimators if from_subject(run) in estimator.intents
    )
    return next((by_name[name] for name in names if name in by_name), None)


def with_given_directions(files: Sequence[BidsFile], found: Sequence[Estimator]) -> list[Estimator]:
    """What sdcflows would find if ``--pe-dir`` stood in the sidecars, under ids that are free."""
    if not any(file.overridden for file in files):
        return []
    edited = {replace(f, stated_direction=f.metadata.get(DIRECTION)): f for f in files}
    taken = {estimator.identifier for estimator in found}
    return [
        replace(estimator, sources=[edited[file] for file in estimator.sources])
        for estimator in sdcflows_estimators(Links(list(edited)))
        if estimator.identifier not in taken
    ]
