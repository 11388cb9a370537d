"""The rules that say which scans form an estimate, and which scans it corrects.

In order: ``B0FieldIdentifier``; ``_epi`` files, opposed to each other or to their targets; and
opposed DWI runs. A scan is corrected by the first estimate that claims it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from operator import methodcaller

from ..core.pairs import are_opposed
from ..io.scans import EpiFile
from .index import GRE_SUFFIXES, BidsFile


@dataclass
class Group:
    sources: list[BidsFile]
    targets: list[BidsFile]
    identifier: str | None = None
    warnings: list[str] = field(default_factory=list)
    split_by_session: bool = False


def grouped(files: Iterable[BidsFile], key: Callable[[BidsFile], Hashable]) -> list[list[BidsFile]]:
    groups: dict[Hashable, list[BidsFile]] = {}
    for file in files:
        groups.setdefault(key(file), []).append(file)
    return list(groups.values())


def scans_of(files: Iterable[BidsFile]) -> list[EpiFile]:
    return [file.scan for file in files if file.scan]


def is_opposed(files: Iterable[BidsFile]) -> bool:
    return any(are_opposed(a.shift, b.shift) for a, b in combinations(scans_of(files), 2))


def best_sources(files: Sequence[BidsFile]) -> list[BidsFile]:
    """The shortest echo of each run; no BOLD where an sbref or opposed ``_epi`` files serve."""
    echoes = grouped(files, lambda file: (file.suffix, file.key_without("echo")))
    sources = [min(run, key=echo_order) for run in echoes]
    with_sbref = {file.key_without("echo") for file in sources if file.suffix == "sbref"}
    epis_suffice = is_opposed(file for file in sources if file.is_fieldmap_epi)
    sources = [
        file for file in sources
        if file.suffix != "bold" or not (epis_suffice or file.key_without("echo") in with_sbref)
    ]  # fmt: skip
    return sorted(sources, key=lambda file: not file.is_fieldmap_epi)


def echo_order(file: BidsFile) -> tuple[float, str]:
    seconds = file.metadata.get("EchoTime")
    return seconds if isinstance(seconds, int | float) else 0, file.entities.get("echo", "").zfill(
        4
    )


class Pairing:
    """Applies the rules to one subject's files. ``notes`` gathers what the user should know."""

    def __init__(self, files: Sequence[BidsFile]) -> None:
        self.files = files
        self.notes: list[str] = []
        self.epis = [file for file in files if file.is_fieldmap_epi and file.is_magnitude]
        self.series = [file for file in files if file.is_series and file.is_magnitude]
        self.intended = {file: self.resolve(file) for file in files if file.links["IntendedFor"]}
        # A scan that a gradient-echo map is for is never claimed by a guess.
        self.for_gre = {
            t
            for file, targets in self.intended.items()
            if file.suffix in GRE_SUFFIXES
            for t in targets
        }
        self.claimed: set[BidsFile] = set()
        self.groups: list[Group] = []
        self.by_identifier()
        self.by_epi_files()
        self.by_opposed_dwi()

    def resolve(self, file: BidsFile) -> list[BidsFile]:
        """The series that an ``IntendedFor`` names, as a BIDS URI or from the subject's folder."""
        subject = file.relative.partition("/")[0]
        known = {other.relative.removesuffix(".gz"): other for other in self.files}
        targets = []
        for entry in file.links["IntendedFor"]:
            path = (
                entry.replace("\\", "/")
                .removeprefix("bids::")
                .removeprefix("./")
                .lstrip("/")
                .removesuffix(".gz")
            )
            if (target := known.get(path) or known.get(f"{subject}/{path}")) is None:
                self.notes.append(
                    f"{file.name}: its IntendedFor names {entry}, which is not a scan "
                    "of this subject."
                )
            elif target in self.series:
                targets.append(target)
        return targets

    def intended_by(self, sources: Iterable[BidsFile]) -> list[BidsFile]:
        named = {target for source in sources for target in self.intended.get(source, ())}
        return [file for file in self.series if file in named]

    def unspoken_for(self, session: str | None) -> list[BidsFile]:
        taken = self.claimed | self.for_gre | set(self.intended_by(self.epis))
        return [
            f
            for f in self.series
            if f.session == session and f not in taken and not f.links["B0FieldSource"]
        ]

    def add(self, group: Group) -> None:
        """Claim a group's targets, with their other echoes and their sbrefs."""
        runs = {target.key_without("echo", "part") for target in group.targets}
        siblings = [
            file
            for file in self.series
            if file.key_without("echo", "part") in runs
            and not file.links["B0FieldSource"]
            and (file.suffix == "sbref" or "echo" in file.entities)
            and file not in self.intended_by(self.epis)
        ]
        wanted = [file for file in self.series if file in group.targets or file in siblings]
        for target in wanted:
            if target in self.claimed:
                self.notes.append(
                    f"{target.name}: more than one field is meant for it, and the first is used."
                )
        group.targets = [target for target in wanted if target not in self.claimed]
        group.sources = best_sources(group.sources)
        self.claimed.update(group.targets)
        self.groups.append(group)

    def by_identifier(self) -> None:
        members: dict[str, list[BidsFile]] = {}
        for file in self.epis + self.series:
            for identifier in file.links["B0FieldIdentifier"]:
                members.setdefault(identifier, []).append(file)
        for identifier, sources in members.items():
            targets = [
                file
                for file in self.series
                if next((name for name in file.links["B0FieldSource"] if name in members), None)
                == identifier
                or (not file.links["B0FieldSource"] and file in sources + self.intended_by(sources))
            ]
            for group in self.within_sessions(Group(sources, targets, identifier)):
                if not is_opposed(group.sources):
                    group.sources += self.opposite_runs(group.sources, group.targets)[:1]
                self.add(group)

    def within_sessions(self, group: Group) -> list[Group]:
        """A field holds for one session only, so an identifier that spans several is split."""
        sessions = grouped(group.sources, lambda file: file.session)
        if len(sessions) == 1:
            return [group]
        spans = f"B0FieldIdentifier {group.identifier!r} spans {len(sessions)} sessions"
        if not any(is_opposed(sources) for sources in sessions):
            group.warnings.append(f"{spans}, between which the field may have changed.")
            return [group]
        warning = (
            f"{spans}. Each gets its own field, which fMRIPrep will not find until each has its "
            "own identifier."
        )
        return [
            Group(
                sources,
                [t for t in group.targets if t.session == sources[0].session],
                group.identifier,
                [warning],
                True,
            )
            for sources in sessions
        ]

    def opposite_runs(
        self, sources: Sequence[BidsFile], targets: Sequence[BidsFile]
    ) -> list[BidsFile]:
        """The best file of each opposite run among the targets: an sbref if it has one."""
        opposite = [
            file for file in targets if file not in sources and is_opposed([*sources, file])
        ]
        runs = grouped(opposite, lambda file: file.key_without("echo", "part"))
        return [
            min(run, key=lambda file: (file.suffix != "sbref", echo_order(file))) for run in runs
        ]

    def by_epi_files(self) -> None:
        def acquisition(file: BidsFile) -> Hashable:
            return file.session, file.entities.get("acq"), file.entities.get("ce")

        loose = [file for file in self.epis if not file.links["B0FieldIdentifier"]]
        single: list[BidsFile] = []
        sets = []
        for sources in grouped(
            loose, lambda file: (acquisition(file), frozenset(self.intended.get(file, ())))
        ):
            if is_opposed(sources):
                sets.append(sources)
            else:
                single += sources
        # Polarities that list different targets, or that differ in acq, are still a pair.
        for key in (
            acquisition,
            lambda file: (file.session, frozenset(self.intended.get(file, ()))),
        ):
            for sources in grouped(single, key):
                if is_opposed(sources):
                    sets.append(sources)
                    single = [file for file in single if file not in sources]
        sets += grouped(
            single, lambda file: (acquisition(file), frozenset(self.intended.get(file, ())))
        )

        for sources in sets:
            group = Group(
                sources, [t for t in self.intended_by(sources) if not t.links["B0FieldSource"]]
            )
            in_session = [file for file in self.epis if file.session == sources[0].session]
            if len(in_session) == len(sources) and not any(
                file.links["IntendedFor"] for file in sources
            ):
                group.targets = self.unspoken_for(sources[0].session)
                if group.targets:
                    group.warnings.append(
                        "No key says what this field is for. As its session's only one, it "
                        "corrects the session's scans."
                    )
            self.against_targets(group)

    def against_targets(self, group: Group) -> None:
        """Add a group or, if it has one polarity, one estimate for each opposite target."""
        partners = (
            [] if is_opposed(group.sources) else self.opposite_runs(group.sources, group.targets)
        )
        runs = [partner.key_without("echo", "part") for partner in partners]
        for number, partner in enumerate(partners):
            targets = [
                file
                for file in group.targets
                if (run := file.key_without("echo", "part")) == runs[number]
                or (number == 0 and run not in runs)
            ]
            self.add(Group([*group.sources, partner], targets, warnings=list(group.warnings)))
        if not partners:
            self.add(group)

    def by_opposed_dwi(self) -> None:
        for session in dict.fromkeys(file.session for file in self.series):
            for ignored in (("dir",), ("dir", "run"), ("dir", "run", "acq")):
                runs = [file for file in self.unspoken_for(session) if file.suffix == "dwi"]
                for sources in grouped(runs, methodcaller("key_without", *ignored)):
                    if is_opposed(sources):
                        self.add(Group(sources, list(sources)))
