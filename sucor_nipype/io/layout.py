"""Where an output folder keeps its records, their figures and its working files."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

FIELD_SIDECAR = "_desc-preproc_fieldmap.json"
WORK_FOLDER = ".work"


def field_sidecars(output_dir: Path, subjects: Iterable[str]) -> list[Path]:
    patterns = [f"{session}fmap/sub-*_fmapid-*{FIELD_SIDECAR}" for session in ("", "ses-*/")]
    return [
        path
        for label in subjects
        for pattern in patterns
        for path in sorted((output_dir / f"sub-{label}").glob(pattern))
    ]


def subject_folder(path: Path) -> Path:
    return next(folder for folder in path.parents if folder.name.startswith("sub-"))


def figure_path(sidecar: Path, kind: str) -> Path:
    """Where the estimate that has this sidecar keeps one of its figures."""
    return (
        subject_folder(sidecar)
        / "figures"
        / sidecar.name.replace(FIELD_SIDECAR, f"_desc-{kind}_fieldmap.svg")
    )
