"""The settings of one run of the BIDS-App, and what became of each subject."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from .._version import __version__
from ..bids.outputs import refuse_other_t1w
from ..bids.plan import SubjectPlan
from ..bids.planner import plan_subject
from ..bids.selection import Selection
from ..errors import SucorError
from ..io.layout import WORK_FOLDER
from ..options import Options


@dataclass(frozen=True)
class Job:
    bids_dir: Path
    output_dir: Path
    work_dir: Path | None
    options: Options
    selection: Selection
    nprocs: int
    threads: int
    memory_gb: float | None
    plugin_file: Path | None
    stop_on_first_crash: bool
    verbosity: int
    overwrite: bool

    @property
    def work(self) -> Path:
        return self.work_dir or self.output_dir / WORK_FOLDER

    @property
    def workflow_name(self) -> str:
        """It holds the version, so that one release never reuses another's working files."""
        return f"sucor_{__version__.replace('.', '_')}_wf"

    def plan(self, subject: str) -> SubjectPlan:
        plan = plan_subject(self.bids_dir, subject, self.options, self.selection)
        try:
            if not self.overwrite:
                refuse_other_t1w(self.output_dir, plan)
        except SucorError as error:
            return SubjectPlan(subject, problems=[error], exists=False)
        return plan


@dataclass
class Outcome:
    """``published`` has the labels of the fields that this job has written, and ``corrected`` the
    names of the scans."""

    plan: SubjectPlan
    failures: list[SucorError] = field(default_factory=list)
    published: set[str] = field(default_factory=set)
    corrected: set[str] = field(default_factory=set)

    @property
    def problems(self) -> list[SucorError]:
        return list(
            {str(problem): problem for problem in self.plan.problems + self.failures}.values()
        )
