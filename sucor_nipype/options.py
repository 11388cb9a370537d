"""Every option, declared once. Commands and Nipype interfaces are generated from these."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from math import isfinite
from typing import Any

from .errors import SucorError

NATIVE, T1W = "native", "T1w"
# With fMRIPrep's names for them.
SPACES = {"native": NATIVE, "func": NATIVE, "run": NATIVE, "t1w": T1W, "anat": T1W}


def spaces_named(names: str | Iterable[str]) -> tuple[str, ...]:
    words = " ".join([names] if isinstance(names, str) else names).replace(",", " ").split()
    if unknown := [word for word in words or [""] if word.lower() not in SPACES]:
        cause = f"{unknown[0]!r} is not native or T1w, and SuCor writes no other space"
        remedy = "For a template or a surface, run fMRIPrep with SuCor's fields: see sucor-fmriprep"
        raise SucorError("--output-spaces", cause, remedy)
    return tuple(s for s in (NATIVE, T1W) if s in {SPACES[word.lower()] for word in words})


def option(default: Any, kind: type, description: str, choices: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"kind": kind, "help": description, "choices": choices})


@dataclass(frozen=True)
class Options:
    """How scans are read, how the field is estimated, and how it is applied."""

    method: str = option(
        "refined", str, "the estimator; 'ot' is the paper's transport alone", ("refined", "ot")
    )
    noise: str = option(
        "field",
        str,
        "where transport measures noise; 'background' is the paper's",
        ("field", "background"),
    )
    max_volumes: int = option(8, int, "use at most this many volumes of each scan for the estimate")
    b0_threshold: float = option(100.0, float, "the highest b-value that counts as b=0")
    use_estimated_readout_time: bool = option(
        False, bool, "accept the Estimated... timing keys that dcm2niix writes for Philips"
    )
    fallback_total_readout_time: float | None = option(
        None, float, "the readout time in seconds of scans whose sidecars give none"
    )
    interpolation: str = option(
        "cubic", str, "along the PE axis; 'linear' is the paper's", ("cubic", "linear")
    )
    jacobian: bool = option(True, bool, "modulate intensities by the Jacobian")
    register: bool = option(
        True, bool, "fit the field's position and shim to each scan, or overrule it"
    )

    realign: bool = option(
        False,
        bool,
        "also correct head motion within a run and, in a DWI, eddy currents and outlier slices",
    )
    merge_dwi: bool = option(
        False, bool, "also write a session's DWI runs that belong together as one series"
    )

    output_spaces: tuple[str, ...] = option(
        (NATIVE,), tuple, "where the runs are written: native, T1w, or both"
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "output_spaces", spaces_named(self.output_spaces))
        if self.merge_dwi and not self.realign:
            raise SucorError(
                "--merge-dwi", "needs the runs in one head position", "Leave out --no-realign"
            )
        for declared in fields(self):
            value, choices = getattr(self, declared.name), declared.metadata["choices"]
            if choices and value not in choices:
                raise SucorError(
                    declared.name, f"{value!r} is not known", f"Use {' or '.join(choices)}"
                )
            if declared.metadata["kind"] in (int, float) and value is not None:
                may_be_zero = declared.name == "b0_threshold"
                if not isfinite(value) or value < 0 or (value == 0 and not may_be_zero):
                    raise SucorError(
                        declared.name, f"{value} is out of range", "Give a positive number"
                    )


READING = ("b0_threshold", "use_estimated_readout_time", "fallback_total_readout_time")
CHOOSING = ("b0_threshold", "max_volumes")
ESTIMATING = ("method", "noise", "max_volumes", "interpolation", *READING)
APPLYING = ("interpolation", "jacobian", "register", "realign", *READING)
EVERY = (*ESTIMATING, *APPLYING, "merge_dwi", "output_spaces")


def options_from(source: object, names: tuple[str, ...]) -> Options:
    """Options from the attributes of parsed arguments or of an interface's inputs."""
    return Options(**{name: getattr(source, name) for name in names})
