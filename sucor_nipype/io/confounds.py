"""The ``desc-confounds`` table, with fMRIPrep's names, signs and conventions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from ..core.space.types import Array
from .atomic import write_columns, write_json
from .motion import DISPLACEMENT, SIDECAR, WITHIN, as_cells

AS_MCFLIRT = "of the volume onto the reference as MCFLIRT gives it, {} FSL's voxel axes"
MASKS = {"a": "combined", "w": "WM", "c": "CSF"}
DESCRIPTIONS = {
    r".*_derivative1": ("Change of that column from the volume before", ""),
    r".*_power2": ("Square of that column", ""),
    r"trans_.": (f"Translation {AS_MCFLIRT.format('along')}", "mm"),
    r"rot_.": (f"Rotation {AS_MCFLIRT.format('about')} through the centre of gravity", "rad"),
    DISPLACEMENT: (SIDECAR[DISPLACEMENT]["Description"], "mm"),
    WITHIN: ("Largest framewise displacement between two excitations of the volume", "mm"),
    "filled_percent": (
        "Signal that no slice of a torn volume had measured, and was filled in",
        "%",
    ),
    "dvars": ("RMS change in the brain mask from the volume before, for a median of 1000", ""),
    "std_dvars": ("DVARS over what the voxels' variances lead one to expect (Nichols, 2013)", ""),
    "global_signal": ("Mean in the brain mask", ""),
    "white_matter": ("Mean in the T1w's white matter, eroded", ""),
    "csf": ("Mean in the T1w's ventricles and deep cisterns, eroded", ""),
    r"[awc]_comp_cor_\d+": ("Principal component of its mask's signal, less the cosines", ""),
    "rmsd": ("RMS displacement of a sphere since the volume before (Jenkinson, 1999)", "mm"),
    r"cosine\d+": ("Discrete cosine with a period over 128 s", ""),
    r"non_steady_state_outlier\d+": ("1 for one volume before the steady state", ""),
    r"motion_outlier\d+": (
        "1 for one volume with either displacement over 0.5, or less in a small head; or with "
        "std_dvars over 1.5",
        "",
    ),
    "unregistered": ("1 for a volume that could not be registered", ""),
    "eddy_current_displacement": ("Mean displacement in the brain by eddy currents", "mm"),
    "outlier_slices": ("How many slices had lost signal, and were replaced", ""),
}


def write_confounds(path: Path, columns: Mapping[str, Array]) -> Path:
    sidecar: dict[str, dict[str, object]] = {}
    for name in columns:
        words, units = next(v for key, v in DESCRIPTIONS.items() if re.fullmatch(key, name))
        sidecar[name] = {"Description": words} | ({"Units": units} if units else {})
        if "_comp_cor_" in name:
            sidecar[name] |= {"Method": "aCompCor", "Mask": MASKS[name[0]], "Retained": True}
    write_json(path.with_suffix(".json"), sidecar)
    return write_columns(path, {name: as_cells(values) for name, values in columns.items()})
