"""Every field that a subject's files could give: declared ones, opposed scans, and maps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from itertools import combinations

from ..io.phase import files_of_map
from .index import BidsFile
from .links import Links, echo_order, gives_field, grouped, is_opposed, usable
from .matching import match_score, protocol_of

Key = Callable[[BidsFile], Hashable]


class Origin(IntEnum):
    """Where a field's scans come from, the kinds that give the best fields first."""

    IDENTIFIER = 0
    EPI_FILES = 1
    DWI_RUNS = 2
    EPI_AND_RUN = 3
    OTHER_RUNS = 4
    PHASE_MAP = 5


@dataclass(eq=False)
class Candidate:
    """``members`` are the files as they were found, and ``sources`` the best usable ones."""

    origin: Origin
    members: list[BidsFile]
    identifier: str | None = None
    warnings: list[str] = field(default_factory=list)
    split_by_session: bool = False

    def __post_init__(self) -> None:
        self.sources = best_sources(usable(self.members))
        self.usable = gives_field(self.sources)
        self.session = self.members[0].session

    @property
    def field_files(self) -> list[BidsFile]:
        """The members whose ``IntendedFor`` is about this field. That of an M0 is not."""
        return [file for file in self.members if not (file.is_series and file.suffix == "m0scan")]

    @property
    def is_phase_map(self) -> bool:
        return self.origin is Origin.PHASE_MAP

    def answers_to(self, target: BidsFile) -> bool:
        in_reach = not self.split_by_session or target.session == self.session
        return in_reach and self.identifier in target.links["B0FieldSource"]


def best_sources(files: Sequence[BidsFile]) -> list[BidsFile]:
    """The shortest echo of each run, and no time series where other scans serve."""
    echoes = grouped(files, lambda file: (file.suffix, file.key_without("echo")))
    sources = [min(run, key=echo_order) for run in echoes]

    def run_and_direction(file: BidsFile) -> Hashable:
        return file.run, file.scan and file.scan.encoding.code

    references = {run_and_direction(f) for f in sources if f.suffix in ("sbref", "m0scan")}
    epis_suffice = is_opposed(file for file in sources if file.is_fieldmap_epi)
    sources = [
        file
        for file in sources
        if not (file.is_time_series and (epis_suffice or run_and_direction(file) in references))
    ]
    return sorted(sources, key=lambda file: not file.is_fieldmap_epi)


def declared_by_identifier(links: Links) -> Iterator[Candidate]:
    found: dict[str, list[BidsFile]] = {}
    for file in sorted(links.files, key=lambda file: file.datatype != "fmap"):
        for identifier in file.links["B0FieldIdentifier"]:
            found.setdefault(identifier, []).append(file)
    for identifier, files in found.items():
        members = [file for file in files if file.is_epi and file.is_magnitude]
        has_epi = any(file.is_fieldmap_epi for file in members)
        if len(members) < len(files) and not has_epi and not is_opposed(members):
            continue  # a field of another kind: from phases, or from a T1w
        for candidate in within_sessions(Candidate(Origin.IDENTIFIER, members, identifier)):
            yield candidate if is_opposed(candidate.sources) else with_target(candidate, links)


def within_sessions(candidate: Candidate) -> list[Candidate]:
    """A field holds for one session only, so an identifier that spans several is split."""
    sessions = grouped(candidate.members, lambda file: file.session)
    spans = f"B0FieldIdentifier {candidate.identifier!r} spans {len(sessions)} sessions"
    if len(sessions) == 1:
        return [candidate]
    if not any(map(gives_field, sessions)):
        candidate.warnings.append(f"{spans}, between which the field may have changed.")
        return [candidate]
    warning = (
        f"{spans}. Each gets its own field, which fMRIPrep will not find until each has its own "
        "identifier, and its runs that B0FieldSource."
    )
    return [
        Candidate(Origin.IDENTIFIER, members, candidate.identifier, [warning], True)
        for members in sessions
    ]


def with_target(lone: Candidate, links: Links) -> Candidate:
    """An identifier's scans, completed by the first suitable run that they are for."""
    named = links.intended_by(lone.field_files)
    targets = [file for file in links.series if lone.answers_to(file) or file in named]
    members = lone.members + partners(lone.members, targets, links)[:1]
    return Candidate(lone.origin, members, lone.identifier, lone.warnings, lone.split_by_session)


def partners(files: list[BidsFile], targets: Iterable[BidsFile], links: Links) -> list[BidsFile]:
    """The runs that oppose some files or, if those give no field alone, any that complete them."""
    runs = [run for run in links.stand_ins(targets) if run not in files]
    opposed = [run for run in runs if is_opposed([*files, run])]
    if opposed or gives_field(files):
        return opposed
    return [run for run in runs if gives_field([*files, run])]


def from_epi_files(links: Links) -> Iterator[Candidate]:
    def acquisition(file: BidsFile) -> Hashable:
        return file.session, file.suffix, file.entities.get("acq"), file.entities.get("ce")

    def intent(file: BidsFile) -> Hashable:
        return file.session, frozenset(links.intended.get(file, ()))

    def both(file: BidsFile) -> Hashable:
        return acquisition(file), intent(file)

    loose = [file for file in links.epis if not file.links["B0FieldIdentifier"]]
    # Polarities that list different targets, or that differ in acq, are still a pair.
    sets, left = opposed_sets(loose, [both, acquisition, intent])
    for files in sets:
        parts, odd = by_protocol(files)
        left += odd
        yield from (Candidate(Origin.EPI_FILES, run) for part in parts for run in by_run(part))

    for files in grouped(left, both):
        if any(file.links["IntendedFor"] for file in files):
            targets = links.intended_by(files)
        else:
            in_session = (file for file in links.series if file.session == files[0].session)
            targets = {file for file in in_session if not links.is_spoken_for(file)}
        runs = partners(files, targets, links)
        yield from (Candidate(Origin.EPI_AND_RUN, [*files, run]) for run in runs)
        if not runs:
            yield Candidate(Origin.EPI_FILES, files)


def from_phase_maps(links: Links) -> Iterator[Candidate]:
    """One for each identifier that any of a gradient-echo map's files has, or else one with
    none."""
    for file in (file for file in links.files if file.is_phase_map):
        others = files_of_map(file.path)
        members = [file, *(other for other in links.files if other.path in others)]
        names = [name for member in members for name in member.links["B0FieldIdentifier"]]
        for name in list[str | None](dict.fromkeys(names)) or [None]:
            sessions = {f.session for f in links.files if name in f.links["B0FieldIdentifier"]}
            yield Candidate(Origin.PHASE_MAP, members, name, split_by_session=len(sessions) > 1)


def opposed_sets(
    files: Sequence[BidsFile],
    keys: Iterable[Key],
    enough: Callable[[list[BidsFile]], bool] = is_opposed,
) -> tuple[list[list[BidsFile]], list[BidsFile]]:
    """Group by each key in turn, taking out the groups that are enough; and what is left."""
    sets, left = [], list(files)
    for key in keys:
        for group in filter(enough, grouped(left, key)):
            sets.append(group)
            left = [file for file in left if file not in group]
    return sets, left


def by_protocol(files: list[BidsFile]) -> tuple[list[list[BidsFile]], list[BidsFile]]:
    """Scans of another matrix or shim are kept out of a pair that is whole without them."""
    parts, odd = opposed_sets(usable(files), [protocol_of])
    return (parts, odd) if parts[1:] or (parts and odd) else ([files], [])


def by_run(files: list[BidsFile]) -> list[list[BidsFile]]:
    """Repeats of a pair that names no target are each a field, for the scans nearest to it."""
    runs = grouped(usable(files), lambda file: file.entities.get("run"))
    apart = runs[1:] and all(map(is_opposed, runs))
    return runs if apart and not any(file.links["IntendedFor"] for file in files) else [files]


def from_runs(links: Links, files: Iterable[BidsFile]) -> Iterator[Candidate]:
    """Fields from runs that oppose each other: those nearest in name, and of one protocol first."""

    def key(ignored: Sequence[str], strict: bool, file: BidsFile) -> Hashable:
        return file.key_without("echo", "part", *ignored), strict and protocol_of(file)

    names = ("dir", "run", "acq", "task")
    keys = [partial(key, names[:n], strict) for strict in (True, False) for n in (1, 2, 3, 4)]
    runs = links.stand_ins(files)
    for diffusion in grouped((f for f in runs if f.datatype == "dwi"), lambda file: file.session):
        sets, left = opposed_sets(diffusion, keys)
        sets += opposed_sets(left, keys[:4], gives_field)[0]
        yield from (Candidate(Origin.DWI_RUNS, members) for members in sets)
    for members in opposed_sets([file for file in runs if file.datatype != "dwi"], keys[:4])[0]:
        pairs = filter(is_opposed, combinations(members, 2))
        nearest = min(pairs, key=lambda pair: match_score(pair[0], pair[1:]))
        yield Candidate(Origin.OTHER_RUNS, list(nearest))
