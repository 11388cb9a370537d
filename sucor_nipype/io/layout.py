"""Where an output folder keeps its records, their figures and its working files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

FIELD_SIDECAR, T1W_SIDECAR = "_desc-preproc_fieldmap.json", "_desc-preproc_T1w.json"
NOT_SCANS = (FIELD_SIDECAR, "_boldref.json", "_dwiref.json", "_aslref.json", T1W_SIDECAR)
IN_T1W = "_space-T1w"
WORK_FOLDER = ".work"


@dataclass(frozen=True)
class EstimateFolder:
    """Where `sucor-estimate` and the `SuCor` interface save a field."""

    folder: Path

    def image(self, name: str) -> Path:
        return self.folder / f"{name}.nii.gz"

    @property
    def sidecar(self) -> Path:
        return self.folder / "sucor.json"


def run_sidecars(output_dir: Path, subject: str) -> list[Path]:
    """Those of a subject's corrected scans and merged series."""
    folder = output_dir / f"sub-{subject}"
    found = (path for s in ("", "ses-*/") for path in folder.glob(f"{s}*/*_desc-preproc_*.json"))
    return sorted(path for path in found if not path.name.endswith(NOT_SCANS))


def field_sidecars(output_dir: Path, subjects: Iterable[str]) -> list[Path]:
    patterns = [f"{session}fmap/sub-*_fmapid-*{FIELD_SIDECAR}" for session in ("", "ses-*/")]
    return [
        path
        for label in subjects
        for pattern in patterns
        for path in sorted((output_dir / f"sub-{label}").glob(pattern))
    ]


def sidecar_beside(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.json")


def subject_folder(path: Path) -> Path:
    return next(folder for folder in path.parents if folder.name.startswith("sub-"))


def figure_path(sidecar: Path, kind: str) -> Path:
    """Where the field or the run that has this sidecar keeps one of its figures."""
    name = sidecar.stem.replace(IN_T1W, "").replace("_desc-preproc_", f"_desc-{kind}_")
    return subject_folder(sidecar) / "figures" / f"{name}.svg"


def figures_of(sidecar: Path) -> dict[str, Path]:
    """All that it has, by their kinds."""
    pattern = figure_path(sidecar, "*")
    paths = sorted(pattern.parent.glob(pattern.name))
    return {path.name.partition("_desc-")[2].partition("_")[0]: path for path in paths}
