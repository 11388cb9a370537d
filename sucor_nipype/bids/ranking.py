"""Which field each scan gets: the one with the best evidence. A guess never beats evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from .candidates import (
    Candidate,
    Origin,
    declared_by_identifier,
    from_epi_files,
    from_phase_maps,
    from_runs,
)
from .index import BidsFile
from .links import Links
from .matching import Shim, match_score


class Evidence(IntEnum):
    SOURCE_KEY = 0
    NAMED = 1
    RUN_NAMED = 2
    OPPOSED = 3
    SIMILARITY = 4


@dataclass(frozen=True)
class Claim:
    """A field's case for correcting a scan. The lowest ``rank`` wins."""

    candidate: Candidate
    evidence: Evidence
    rank: tuple[Any, ...]
    reason: str
    is_guess: bool = False


class Pairing:
    """``choices`` has the winning claim on each scan, and ``undecided`` the scans with a tie."""

    def __init__(self, files: Sequence[BidsFile]) -> None:
        self.links = links = Links(files)
        self.notes = list(links.notes)
        self.candidates = [
            *declared_by_identifier(links),
            *from_epi_files(links),
            *from_phase_maps(links),
        ]
        targets = [file for file in links.series if not file.no_target]
        unserved = [
            file
            for file in targets
            if not any(c.usable and self.declared(file, c) for c in self.candidates)
        ]
        self.candidates += from_runs(links, unserved)
        self.choices: dict[BidsFile, Claim] = {}
        self.undecided: list[BidsFile] = []
        for target in targets:
            self.choose(target)

    def targets_of(self, candidate: Candidate) -> list[BidsFile]:
        return [file for file, claim in self.choices.items() if claim.candidate is candidate]

    def meant_for(self, candidate: Candidate) -> list[BidsFile]:
        """The scans that the dataset gives this field, whether or not it can be estimated."""
        return [f for f in self.links.series if not f.no_target and self.declared(f, candidate)]

    def choose(self, target: BidsFile) -> None:
        claims = [claim for c in self.candidates if c.usable and (claim := self.claim(target, c))]
        if not claims:
            return
        best, *others = sorted(claims, key=lambda claim: (claim.evidence, claim.rank))
        rivals = [c for c in others if c.evidence is best.evidence and are_rivals(best, c)]
        if best.is_guess and any(claim.rank == best.rank for claim in rivals):
            self.undecided.append(target)
            return
        self.choices[target] = best
        others_named = [c for c in others if c.evidence is best.evidence is Evidence.NAMED]
        others_named = [c for c in others_named if c.rank[1] == best.rank[1]]
        if any(
            claim.candidate.members[0] is not best.candidate.members[0] for claim in others_named
        ):
            self.notes.append(
                f"{target.name}: more than one field is meant for it, and the most alike is used."
            )

    def stated(self, file: BidsFile, candidate: Candidate) -> tuple[Evidence, int, str] | None:
        """What the dataset says of this very file."""
        if candidate.answers_to(file):
            order = file.links["B0FieldSource"].index(str(candidate.identifier))
            return Evidence.SOURCE_KEY, order, "B0FieldSource names the field"
        if candidate.identifier and file in candidate.members:
            return Evidence.NAMED, 0, "B0FieldIdentifier is the field's"
        if candidate.origin in (Origin.DWI_RUNS, Origin.OTHER_RUNS):
            return None
        if file in self.links.intended_by(candidate.field_files):
            return Evidence.NAMED, 0, "name is in the field's IntendedFor"
        return None

    def declared(self, target: BidsFile, candidate: Candidate) -> tuple[Evidence, int, str] | None:
        if own := self.stated(target, candidate):
            return own[0], own[1], f"its {own[2]}"
        for file in self.links.kin[target]:
            if other := self.stated(file, candidate):
                reason = f"it goes with {file.name}, whose {other[2]}"
                return Evidence.RUN_NAMED, 100 * other[0] + other[1], reason
        return None

    def claim(self, target: BidsFile, candidate: Candidate) -> Claim | None:
        kin = self.links.kin[target]
        # One file speaks for its run, so that the run is not torn between two fields.
        score = match_score(next(iter(self.links.stand_ins([target])), target), candidate.sources)
        foreign = not any(file in candidate.members for file in kin)
        if declared := self.declared(target, candidate):
            evidence, order, reason = declared
            return Claim(
                candidate, evidence, (order, candidate.is_phase_map, foreign, score), reason
            )

        unlike = score.shim is Shim.DIFFERENT, score.geometry == 2
        rank = candidate.is_phase_map, *unlike, candidate.origin, foreign, score
        if not foreign:
            # Opposed BOLD runs lose signal, so a pair in fmap that fits them as well goes first.
            is_dwi = target.datatype == "dwi"
            evidence = Evidence.OPPOSED if is_dwi else Evidence.SIMILARITY
            return Claim(candidate, evidence, rank, "its run is one of the field's own scans")
        if candidate.session != target.session or self.links.is_spoken_for(target):
            return None
        if not self.may_be_lent(candidate, target, score.shim):
            return None
        reason = f"no key names its field, and this is the most alike: {score.describe()}"
        return Claim(candidate, Evidence.SIMILARITY, rank, reason, is_guess=True)

    def may_be_lent(self, candidate: Candidate, target: BidsFile, shim: Shim) -> bool:
        """A field that is for other scans goes only to those of their folder or their shim.

        One that is declared for them goes only to a DWI, which datasets often leave unnamed.
        """
        served = self.meant_for(candidate)
        has_intent = any(file.links["IntendedFor"] for file in candidate.field_files)
        if (candidate.identifier or has_intent) and target.datatype != "dwi":
            return False
        if candidate.origin in (Origin.DWI_RUNS, Origin.OTHER_RUNS):
            served = candidate.members
        folders = {file.datatype for file in served}
        return shim is Shim.SAME or target.datatype in folders or not (served or has_intent)


def are_rivals(one: Claim, other: Claim) -> bool:
    """Pairs in fmap that are not mere repeats of each other, so that a wrong guess matters."""
    files = [claim.candidate.members[0] for claim in (one, other)]
    labels = [(file.entities.get("acq"), file.entities.get("ce")) for file in files]
    return all(file.datatype == "fmap" for file in files) and labels[0] != labels[1]
