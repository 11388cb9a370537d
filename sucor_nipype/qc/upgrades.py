"""Which results of earlier releases should be made again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..io.record import Flag, Record
from ..io.sidecars import spare_metadata
from ..io.text import as_number

LONGEST_GRADIENT_ECHO = 0.04


def upgrade_flags(record: Record, sources: Sequence[Path]) -> list[Flag]:
    """``sources`` are the raw scans, whose sidecars are consulted if they can be read."""
    causes = {"1.1.0": faults_of_1_1, "1.2.0": faults_of_1_2}.get(record.sucor_version)
    return [
        Flag("run_again", f"Release {record.sucor_version} {cause}. Run this subject again.")
        for cause in (causes(record, sources) if causes else ())
    ]


def is_gradient_echo(scan: Path) -> bool:
    """By its sidecar or, without a word there, by its folder."""
    metadata = spare_metadata(scan)
    seconds = as_number(metadata.get("EchoTime"))
    likely = seconds < LONGEST_GRADIENT_ECHO if seconds else scan.parent.name == "func"
    return likely and "SE" not in str(metadata.get("ScanningSequence"))


def faults_of_1_1(record: Record, sources: Sequence[Path]) -> Iterator[str]:
    if record.signal_conserved is False and not (sources and all(map(is_gradient_echo, sources))):
        yield (
            "took this pair for gradient echoes. If they are spin echoes, the field is wrong near "
            "the sinuses and the ear canals"
        )


def faults_of_1_2(record: Record, sources: Sequence[Path]) -> Iterator[str]:
    if record.anatomy:
        yield "could misalign the anatomical image, or be misled by its bias field, under pass"
    elif len({"NORM" in str(spare_metadata(scan).get("ImageType")) for scan in sources}) > 1:
        yield "was misled by pairs like this, of which the scanner normalised only one scan"
    for target in record.targets:
        if target.framewise_displacement_mm is not None and "_asl.nii" in target.name:
            yield f"took changes of contrast in {target.name} for motion"
        elif any(  # that release had no key for them
            "taken to lie in the usual position" in text for text in target.warnings
        ):
            yield f"gave no motion to the volumes of {target.name} that it could not register"
