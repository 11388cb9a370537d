"""Reading a subject's fields and corrected scans back from an output folder of any format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import SucorError
from ..io.layout import field_sidecars, figures_of, run_sidecars
from ..io.record import RECORD_KEY, Flag, Record, TargetRecord, as_record, read_record
from ..io.sidecars import name_parts
from ..io.text import read_json

# Up to this format, a scan's record and figures were kept only with its field's.
LAST_BY_FIELD = 4
NUMBERED_FIGURES = {
    "sdc": "target",
    "motion": "motion",
    "outliers": "outliers",
    "thumbnail": "thumbnail",
}


@dataclass(frozen=True)
class StoredField:
    label: str
    session: str | None
    record: Record
    figures: Mapping[str, Path]


@dataclass(frozen=True)
class StoredScan:
    record: TargetRecord
    figures: Mapping[str, Path]


@dataclass
class StoredSubject:
    """``problems`` are the sidecars that cannot be read."""

    fields: list[StoredField] = field(default_factory=list)
    scans: list[StoredScan] = field(default_factory=list)
    problems: list[SucorError] = field(default_factory=list)

    def field_of(self, scan: TargetRecord) -> StoredField | None:
        return next((each for each in self.fields if each.label == scan.fmapid), None)

    def flags_of_field(self, stored: StoredField) -> list[Flag]:
        """Less those of the scans that it corrected."""
        of_scans = [flag for scan in scans_within(stored) for flag in scan.record.flags]
        return [flag for flag in stored.record.flags if flag not in of_scans]


def read_subject(folder: Path, subject: str) -> StoredSubject:
    found, scans = StoredSubject(), dict[str, StoredScan]()
    for sidecar in field_sidecars(folder, [subject]):
        try:
            entities, record = name_parts(sidecar.stem)[0], read_record(sidecar, Record)
        except SucorError as error:
            found.problems.append(error)
            continue
        stored = StoredField(entities["fmapid"], entities.get("ses"), record, figures_of(sidecar))
        found.fields.append(stored)
        if record.sucor_format_version <= LAST_BY_FIELD:
            scans |= {scan.record.name: scan for scan in scans_within(stored)}
    for sidecar in run_sidecars(folder, subject):
        try:
            if content := read_json(sidecar).get(RECORD_KEY):
                target = as_record(content, TargetRecord, sidecar)
                scans[target.name] = StoredScan(target, figures_of(sidecar))
        except SucorError as error:
            found.problems.append(error)
    found.scans = [*scans.values()]
    return found


def scans_within(stored: StoredField) -> Iterator[StoredScan]:
    """A field's ``Targets``, with what earlier formats lack made up from the field's record."""
    record = stored.record
    for number, target in enumerate(record.targets, 1):
        if record.sucor_format_version <= LAST_BY_FIELD:
            flags, notes = (naming(target, each) for each in (record.flags, record.notes))
            target = target.replace(flags=flags, notes=notes, field_kind=record.kind)
        paths = {k: stored.figures.get(f"{name}{number}") for k, name in NUMBERED_FIGURES.items()}
        figures = {kind: path for kind, path in paths.items() if path}
        yield StoredScan(target.replace(fmapid=stored.label), figures)


def naming(target: TargetRecord, flags: list[Flag]) -> list[Flag]:
    """Those of a field's flags that are about one of its scans."""
    return [flag for flag in flags if target.name in flag.reason and flag.code != "source_in_doubt"]
