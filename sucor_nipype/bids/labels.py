"""The ``fmapid`` of each estimate. fMRIPrep takes a precomputed field by this label alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import count, permutations

from .candidates import Candidate
from .estimators import Estimator, chosen_for
from .index import BidsFile
from .links import echo_order, grouped

SAFE_LINKS = (
    "give the scans of each of the subject's fields a B0FieldIdentifier, and each run the "
    "B0FieldSource that names its field"
)


def stripped(identifier: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", identifier)


def runs_of(files: Iterable[BidsFile]) -> set[Hashable]:
    """An sbref, a BOLD series and their echoes are one run, whichever of them is the source."""
    return {file.run if file.is_series else file for file in files}


def first_files(targets: Iterable[BidsFile]) -> list[BidsFile]:
    """The file by which fMRIPrep knows each BOLD run."""
    bold = (file for file in targets if file.suffix == "bold" and file.is_magnitude)
    return [min(run, key=echo_order) for run in grouped(bold, lambda f: f.key_without("echo"))]


def automatic_id(candidate: Candidate, estimators: Sequence[Estimator]) -> str:
    """sdcflows makes an estimator for each echo of a run, and fMRIPrep takes that of the first."""
    members = candidate.sources if candidate.is_phase_map else candidate.members
    same = [e for e in estimators if runs_of(e.sources) == runs_of(members)]
    same.sort(key=lambda e: (not e.sources[-1].is_magnitude, echo_order(e.sources[-1])))
    return same[0].identifier if same else ""


def assign_labels(candidates: Sequence[Candidate], estimators: Sequence[Estimator]) -> list[str]:
    """One label each, unique in the subject. A collision is added to the candidate's warnings."""
    wanted = [
        stripped(c.identifier or automatic_id(c, estimators))
        + (f"ses{stripped(c.session or '')}" if c.split_by_session else "")
        for c in candidates
    ]
    # Lower case, because some file systems cannot tell Fmap from fmap.
    uses = Counter(label.lower() for label in wanted)
    spare = (label for number in count(1) if (label := f"sucor{number}") not in uses)
    labels = []
    for candidate, label in zip(candidates, wanted, strict=True):
        collides = bool(label) and uses[label.lower()] > 1
        if collides and candidate.identifier:
            candidate.warnings.append(
                f"B0FieldIdentifier {candidate.identifier!r} collides with another as {label!r}, "
                "so fMRIPrep will not find this field. Make them differ in their letters or "
                "digits, in B0FieldSource too."
            )
        # Neither keeps a shared label, or fMRIPrep would apply one field to both.
        labels.append(label + next(spare) if collides or not label else label)
    return labels


def fmriprep_warnings(
    label: str, automatic: bool, targets: Sequence[BidsFile], estimators: Sequence[Estimator]
) -> Iterator[str]:
    """Where fMRIPrep, given these derivatives, would not find this field or one transform."""
    runs = first_files(targets)
    taken = {run: chosen_for(run, estimators) for run in runs}
    missed = [run for run, e in taken.items() if e is None or stripped(e.identifier) != label]
    # With one field, a mismatch of ids only makes fMRIPrep estimate its own.
    is_automatic = automatic and any(stripped(e.identifier) == label for e in estimators)
    if runs and is_automatic and estimators[1:]:
        yield (
            f"{label} is an automatic id. fMRIPrep gives the same one only when it runs this "
            "subject alone, with all sessions and no filters; otherwise it may take another "
            f"field. To be safe, {SAFE_LINKS}."
        )
    if missed:
        yield (
            f"fMRIPrep does not pair these scans as SuCor does, so it will not use this field for "
            f"{', '.join(run.name for run in missed)}. To make them agree, {SAFE_LINKS}."
        )
    if later := [f for f in targets if f.suffix == "bold" and f.is_magnitude and f not in runs]:
        yield (
            "With --derivatives, fMRIPrep finds the field only for all echoes of a run, or for "
            f"the first. With --echo-idx for another, such as {later[0].name}, run sucor-fmriprep."
        )
    for run, longer in permutations(runs, 2):
        if run.entities.items() < longer.entities.items():
            yield (
                f"With --derivatives, fMRIPrep cannot tell the transform of {run.name} from that "
                f"of {longer.name}, and would apply both. Run sucor-fmriprep instead."
            )
