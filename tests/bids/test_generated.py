"""Properties of the plans of generated subjects, and their ids beside the installed sdcflows'."""

from itertools import product

import nibabel as nb
import numpy as np
import pytest

from tests.bids.support import outline, plan
from tests.support import need

IMAGE = nb.Nifti1Image(np.ones((4, 6, 4), np.float32), np.eye(4))
LABELS = ["mb4", "mb10", "Task", "rest", "x2", "X10"]
BOTH = ("AP", "j-"), ("PA", "j")
SEEDS = range(40)


def add_runs(dataset, random, session, task, keys):
    """One or two BOLD runs, with or without echoes, parts and sbrefs."""

    def maybe(*entities):
        return entities if random.random() < 0.35 else [""]

    suffixes = ["bold", "sbref"][: random.integers(1, 3)]
    names = (
        maybe("_run-1", "_run-2"),
        maybe("_echo-1", "_echo-2"),
        maybe("_part-mag", "_part-phase"),
    )
    return [
        dataset.add(
            f"{session}func/task-{task}{run}{echo}{part}_{suffix}", "j-", image=IMAGE, **keys
        )
        for run, echo, part, suffix in product(*names, suffixes)
    ]


def generate(dataset, random):
    declared, sessions = random.random() < 0.3, [""]
    if random.random() < 0.6:
        sessions = [f"ses-{label}/" for label in random.choice(["a", "B", "2", "10"], 2, False)]
    for session in sessions:
        for label in random.choice(LABELS, random.integers(1, 4), replace=False):
            name = f"{session[4:-1]}{label}"
            runs = add_runs(
                dataset, random, session, label, {"B0FieldSource": name} if declared else {}
            )
            link = random.choice(["path", "path", "uri", "none"])
            keys = {"B0FieldIdentifier": name} if declared else {}
            if not declared and link != "none":
                base, prefix = (
                    (dataset.root, "bids::") if link == "uri" else (dataset.root / "sub-01", "")
                )
                keys["IntendedFor"] = [f"{prefix}{run.relative_to(base)}" for run in runs]
            for direction, code in BOTH[random.random() < 0.3 :]:
                dataset.add(
                    f"{session}fmap/acq-{label}_dir-{direction}_epi", code, image=IMAGE, **keys
                )
        if random.random() < 0.3:
            for suffix in "phasediff", "magnitude1":
                dataset.add(
                    f"{session}fmap/{suffix}", None, image=IMAGE, EchoTime1=0.004, EchoTime2=0.006
                )
        for direction, code in BOTH[: random.integers(3)]:
            dataset.add(f"{session}dwi/dir-{direction}_dwi", code, image=IMAGE)
    return sessions


def add_useless(dataset, random, session):
    """Files that can serve for nothing, in names that change none of sdcflows' ids."""
    kinds = [
        ("fmap/acq-zz_dir-PA_epi", {"bvals": [2000]}),
        ("fmap/acq-zy_dir-PA_part-phase_epi", {}),
        ("fmap/acq-zx_dir-PA_epi", {"bvals": [1000], "IntendedFor": "func/absent_bold.nii.gz"}),
        ("fmap/TB1map", {}),
        ("dwi/dir-PA_ADC", {}),
        ("dwi/acq-zz_dir-PA_dwi", {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "FA"]}),
        ("func/task-zz_rec-phase_sbref", {}),
    ]
    for index in random.choice(len(kinds), 3, replace=False):
        dataset.add(session + kinds[index][0], image=IMAGE, **kinds[index][1])
    broken = dataset.add(f"{session}fmap/acq-zw_dir-AP_epi", "j-", image=IMAGE)
    broken.unlink()
    broken.symlink_to("absent")


def assert_all_accounted_for(dataset, result):
    others = ("phasediff.nii.gz", "magnitude1.nii.gz", "TB1map.nii.gz")
    images = {path for path in dataset.root.rglob("*.nii.gz") if not path.name.endswith(others)}
    targets = [file.name for file in result.targets]
    sources = {file.name for estimate in result.estimates for file in estimate.sources}
    series = [path.name for path in images if path.parent.name != "fmap"]
    assert sorted([*targets, *result.uncorrected]) == sorted(series)
    assert {path.name for path in images} - set(series) <= sources | result.unused.keys()
    assert all([*result.uncorrected.values(), *result.unused.values()])
    for estimate in result.estimates:
        assert len({file.session for file in estimate.sources + result.targets_of(estimate)}) == 1
    assert all(run.reasons.keys() == set(run.files) for run in result.runs)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_image_is_accounted_for_and_useless_files_change_nothing(dataset, seed):
    random = np.random.default_rng(seed)
    sessions = generate(dataset, random)
    assert_all_accounted_for(dataset, clean := plan(dataset))
    assert clean.estimates
    for session in sessions:
        add_useless(dataset, random, session)
    assert_all_accounted_for(dataset, mixed := plan(dataset))
    # A map is useless as a source, but may itself be corrected.
    others = {
        label: (sources, [name for name in targets if "acq-zz" not in name])
        for label, (sources, targets) in outline(mixed).items()
    }
    assert others == outline(clean)


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_our_ids_are_sdcflows_and_a_run_never_gets_another_field_under_one(dataset, seed):
    generate(dataset, np.random.default_rng(seed))
    need("sdcflows.fieldmaps").clear_registry()
    layout = need("bids").BIDSLayout(dataset.root, validate=False)
    found = need("sdcflows.utils.wrangler").find_estimators(layout=layout, subject="01")
    theirs = {e.bids_id.replace("_", ""): {s.path.name for s in e.sources} for e in found}
    for estimate in plan(dataset).estimates:
        sources = {file.name for file in estimate.sources}
        if sources in theirs.values():
            assert theirs.get(estimate.label) == sources
        elif estimate.label in theirs:  # the same reverse scan, with a better file of the same run
            assert {n for n in theirs[estimate.label] if "_epi" in n} == {
                n for n in sources if "_epi" in n
            }
