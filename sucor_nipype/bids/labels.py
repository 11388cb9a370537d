"""The ``fmapid`` of each estimate. fMRIPrep takes a precomputed field by this label alone."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import count

from .index import GRE_SUFFIXES, BidsFile, natural
from .pairing import Group, Pairing, grouped

AUTOMATIC = (
    "{label} is an automatic id. fMRIPrep gives the same one only when it runs this subject alone, "
    "with all sessions and no filters; otherwise it may take another field. Set "
    "B0FieldIdentifier to be safe."
)
UNKNOWN_TO_FMRIPREP = (
    "fMRIPrep does not pair these scans as SuCor does, so it will not use this field. Set "
    "B0FieldIdentifier."
)


def stripped(identifier: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", identifier)


def sdcflows_estimators(pairing: Pairing) -> list[set[BidsFile]]:
    """The sources of the estimators that sdcflows would number, in its order."""
    files = pairing.files
    if any(file.links["B0FieldIdentifier"] for file in files):
        return []

    def differ(sources: Sequence[BidsFile]) -> bool:
        return len({str(file.metadata.get("PhaseEncodingDirection")) for file in sources}) > 1

    def acquisition(file: BidsFile) -> tuple[tuple[bool, str], ...]:
        labels = file.session, file.entities.get("acq"), file.entities.get("ce")
        return tuple((label is None, label or "") for label in labels)

    def has_magnitude(file: BidsFile) -> bool:
        return any(
            o.suffix.startswith("magnitude") and o.key_without() == file.key_without()
            for o in files
        )

    estimators = [{file} for file in files if file.suffix in GRE_SUFFIXES and has_magnitude(file)]
    epis = [file for file in pairing.epis if file.suffix == "epi"]
    directed = sorted(
        (file for file in epis if "dir" in file.entities),
        key=lambda f: (natural(f.session or ""), acquisition(f)),
    )
    for batch in grouped(directed, acquisition):
        if len({file.entities["dir"] for file in batch}) > 1:
            by_intent = grouped(batch, lambda file: tuple(file.links["IntendedFor"]))
            estimators += [set(sources) for sources in by_intent if differ(sources)]
    for epi in epis:
        if not any(epi in sources for sources in estimators):
            targets = pairing.intended.get(epi, [])
            sbrefs = [target for target in targets if target.suffix == "sbref"]
            estimators += [{epi, target} for target in sbrefs or targets if differ([epi, target])]
    return estimators


def assign_labels(groups: Sequence[Group], unfiltered: Pairing) -> list[str]:
    """One label a group, unique in the subject. Each doubt is added to that group's warnings."""
    automatic = sdcflows_estimators(unfiltered)
    wanted = [stripped(group.identifier or "") for group in groups]
    for index, group in enumerate(groups):
        if group.split_by_session:
            wanted[index] += f"ses{stripped(group.sources[0].session or '')}"
        elif group.identifier is None and set(group.sources) in automatic:
            wanted[index] = f"auto{automatic.index(set(group.sources)):05}"

    # Lower case, because some file systems cannot tell Fmap from fmap.
    uses = Counter(label.lower() for label in wanted)
    spare = (label for number in count(1) if (label := f"sucor{number}") not in uses)
    labels = []
    for group, label in zip(groups, wanted, strict=True):
        for_bold = any(target.suffix == "bold" for target in group.targets)
        if label and uses[label.lower()] > 1:
            # Neither keeps the shared label, or fMRIPrep would apply one field to both.
            group.warnings.append(
                f"B0FieldIdentifier {group.identifier!r} collides with another as "
                f"{label!r}, so fMRIPrep "
                "will not find this field. Make them differ in their letters or digits."
            )
            label += next(spare)
        elif not label:
            label = next(spare)
            group.warnings += [UNKNOWN_TO_FMRIPREP] * for_bold
        elif group.identifier is None:
            group.warnings += [AUTOMATIC.format(label=label)] * for_bold
        labels.append(label)
    return labels
