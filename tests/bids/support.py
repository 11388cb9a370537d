"""Planning a test's dataset, and reading the plan."""

from sucor_nipype.bids.planner import plan_subject
from sucor_nipype.bids.selection import Selection
from sucor_nipype.options import Options

PAIR = ["dir-AP_epi", "dir-PA_epi"]


def plan(dataset, subject="01", **selection):
    return plan_subject(dataset.root, subject, Options(), Selection(**selection))


def short(files):
    return [file.name.removeprefix("sub-01_").removesuffix(".nii.gz") for file in files]


def outline(result):
    return {
        estimate.label: (short(estimate.sources), short(result.targets_of(estimate)))
        for estimate in result.estimates
    }


def sources_by_target(result):
    return {name: sources for sources, targets in outline(result).values() for name in targets}


def without_field(result):
    return short(file for run in result.runs if run.fmapid is None for file in run.files)
