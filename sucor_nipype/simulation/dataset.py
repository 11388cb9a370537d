"""The demo's BIDS dataset.

``sub-demo`` has a spin-echo pair, a task run and a T1w, with the head moving between them. Its
sinuses are small, so that no signal folds over. The other heads have ordinary ones.
``sub-dwi`` has a diffusion series with motion, eddy currents and dropout, a reverse b=0 and a T1w.
``sub-gradient`` has only two opposed gradient-echo runs, each of which has lost other signal.
``sub-phase`` has a BOLD run and a gradient-echo field map, with the head moving between them.
``sub-single`` has a BOLD run and a T1w, and no reverse scan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ..errors import SucorError
from ..io.atomic import write_columns, write_json
from ..io.gradients import write_table
from ..io.nifti import write_image
from ..io.text import read_json
from . import phantoms
from .anatomicals import anatomical, scan_with_anatomy
from .diffusion import DiffusionSession, SimulatedDwi, gradient_table, halved
from .kspace import STILL, Protocol, Session, with_noise
from .phase import gradient_echoes

NAME = "SuCor demo"
REPETITION_TIME = 2.0
# The task: blocks of so many volumes, and the share by which it raises the signal.
BLOCKS, BLOCK_VOLUMES, ACTIVATION = 6, 8, 0.04


@dataclass(frozen=True)
class Truth:
    """A subject's field in Hz, and where to judge it; any active region, or diffusion series."""

    field: NDArray[Any]
    brain: NDArray[Any]
    affine: NDArray[Any]
    activation: nb.Nifti1Image | None = None
    dwi: SimulatedDwi | None = None


def write_dataset(root: Path) -> dict[str, Truth]:
    """Write the subjects, and give the true field of each that has one, by its label."""
    description = root / "dataset_description.json"
    if (
        root.exists()
        and any(root.iterdir())
        and not (description.exists() and read_json(description).get("Name") == NAME)
    ):
        raise SucorError(root, "holds other data than the demo's", "Choose another folder")
    write_json(description, {"Name": NAME, "BIDSVersion": "1.10.0"})
    write_bare(root)
    writers = {"demo": write_spin_echoes, "gradient": write_gradient_echoes, "single": write_single}
    return {
        label: write(root)
        for label, write in (writers | {"dwi": write_diffusion, "phase": write_phase}).items()
    }


def save_scan(
    subject: Path,
    name: str,
    data: NDArray[Any],
    affine: NDArray[Any],
    session: str = "",
    /,
    **metadata: object,
) -> None:
    image = nb.Nifti1Image(data.astype(np.int16), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = REPETITION_TIME
    datatype, _, rest = name.partition("/")
    folders = [subject.name, f"ses-{session}"] if session else [subject.name]
    base = Path(subject.parent, *folders, datatype, "_".join([*folders, rest]))
    write_image(Path(f"{base}.nii.gz"), image)
    write_json(Path(f"{base}.json"), metadata)


def write_bare(root: Path) -> None:
    """A moving run with no field map, no anatomy, and no word of its phase encoding."""
    random, protocol = (
        np.random.default_rng(5),
        Protocol(spin_echo=False, echo_time=0.03, snr=np.inf),
    )
    session = Session(halved(phantoms.head(random)), (54, 64, 38), (3.5,) * 3, (0, 0, 12))
    scans = [
        session.scan(protocol, "j-", 0.03, random, pose) for pose in (STILL, (1, 0, 2, 1, 0, 0))
    ]
    series = np.stack([with_noise(scans[number > 7], 15, random) for number in range(12)], axis=-1)
    keys = {"RepetitionTime": REPETITION_TIME, "TaskName": "rest"}
    save_scan(root / "sub-bare", "func/task-rest_bold", series, session.affine, **keys)


def write_single(root: Path) -> Truth:
    case, save = scan_with_anatomy(1), partial(save_scan, root / "sub-single")
    bold, t1w = case.images
    save("anat/T1w", t1w.get_fdata(), t1w.affine)
    save(
        "func/task-rest_bold",
        bold.get_fdata()[..., None],
        bold.affine,
        PhaseEncodingDirection=case.directions[0],
        TotalReadoutTime=case.readout_times[0],
        RepetitionTime=REPETITION_TIME,
        TaskName="rest",
    )
    # One scan cannot show the field's constant part.
    return Truth(case.truth - np.median(case.truth[case.region]), case.region, bold.affine)


def write_phase(root: Path) -> Truth:
    random, protocol = np.random.default_rng(3), Protocol(spin_echo=False, echo_time=0.03, snr=60)
    session = Session(halved(phantoms.head(random)), (60, 70, 44), (3.2,) * 3, (0, 0, 12))
    measured = gradient_echoes(session, (0.00492, 0.00738), 40, random)
    measured.save(root / "sub-phase/fmap/sub-phase", "phasediff", B0FieldIdentifier="phases")
    bold = session.scan(protocol, "j-", 0.04, random, (1, -0.5, 1.5, 1, 1, -1.5))[..., None]
    keys = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04, "B0FieldSource": "phases"}
    keys |= {"RepetitionTime": REPETITION_TIME, "TaskName": "rest"}
    save_scan(root / "sub-phase", "func/task-rest_bold", bold, session.affine, **keys)
    field, brain = session.truth()
    return Truth(field - np.median(field[brain]), brain, session.affine)


def write_gradient_echoes(root: Path) -> Truth:
    generator = np.random.default_rng(0)
    session = Session(phantoms.head(generator), (76, 86, 56), (2.6, 2.6, 2.6), (0, 0, 12))
    protocol, readout = Protocol(spin_echo=False, echo_time=0.03, snr=60), 0.04
    for label, direction in ("AP", "j-"), ("PA", "j"):
        save_scan(
            root / "sub-gradient",
            f"func/task-rest_dir-{label}_bold",
            session.scan(protocol, direction, readout, generator)[..., None],
            session.affine,
            PhaseEncodingDirection=direction,
            TotalReadoutTime=readout,
            RepetitionTime=REPETITION_TIME,
            TaskName="rest",
            B0FieldIdentifier="runs",
            B0FieldSource="runs",
        )
    return Truth(*session.truth(), session.affine)


def write_spin_echoes(root: Path) -> Truth:
    generator, save = np.random.default_rng(0), partial(save_scan, root / "sub-demo")
    session = Session(phantoms.head(generator, airiness=0.45), (80, 92, 64), (2.4,) * 3, (0, 0, 12))
    t1w = anatomical(session.phantom, "T1w", generator, STILL)
    save("anat/T1w", t1w.get_fdata(), t1w.affine)
    for label, direction, motion in (
        ("AP", "j-", STILL),
        ("PA", "j", (0.8, -0.5, 0.6, 0.7, 0, -0.5)),
    ):
        volume = session.scan(Protocol(), direction, 0.05, generator, motion)
        encoding = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
        save(
            f"fmap/dir-{label}_epi", volume, session.affine, **encoding, B0FieldIdentifier="pepolar"
        )

    coarser = replace(session, shape=(64, 76, 52), zooms=(3.0,) * 3)
    return Truth(
        *session.truth(), session.affine, write_task(root / "sub-demo", coarser, generator)
    )


def write_task(subject: Path, session: Session, random: Generator) -> nb.Nifti1Image:
    """A block design, in which the head moves once. The active region is returned, where the T1w
    has it."""
    head, protocol = session.phantom, Protocol(spin_echo=False, echo_time=0.03, snr=np.inf)
    world = phantoms.coordinates(head.body.shape, head.voxel)
    region = phantoms.soft(phantoms.ellipsoid(world, (-36, -4, 52), (13, 13, 13)) & head.region)
    poses = (-1.5, 0.5, 1, 1, -1.5, 1), (-0.7, 0.5, 1.4, 1.5, -1.2, 1.4)
    scans = [
        [session.scan(protocol, "j-", 0.04, random, pose, attenuation=a) for a in (1.0, region)]
        for pose in poses
    ]
    numbers = np.arange(BLOCKS * BLOCK_VOLUMES)
    response = (numbers * REPETITION_TIME) ** 5 * np.exp(-numbers * REPETITION_TIME)
    levels = ACTIVATION * np.convolve(numbers // BLOCK_VOLUMES % 2, response / response.sum())
    volumes = []
    for number in numbers:
        rest, active = scans[int(number > 0.7 * len(numbers))]
        volumes.append(with_noise(rest + np.float32(levels[number]) * active, 15, random))
    timing = {"TotalReadoutTime": 0.04, "RepetitionTime": REPETITION_TIME, "TaskName": "tapping"}
    links = {"PhaseEncodingDirection": "j-", "B0FieldSource": "pepolar"}
    series = np.stack(volumes, axis=-1)
    save_scan(subject, "func/task-tapping_bold", series, session.affine, **timing, **links)
    seconds = BLOCK_VOLUMES * REPETITION_TIME
    onsets = [f"{block * seconds:g}" for block in range(1, BLOCKS, 2)]
    events = {"duration": f"{seconds:g}", "trial_type": "tapping"}
    write_columns(
        subject / f"func/{subject.name}_task-tapping_events.tsv",
        {"onset": onsets} | {name: [text] * len(onsets) for name, text in events.items()},
    )
    return nb.Nifti1Image(session.sample(region), session.affine)


def write_diffusion(root: Path) -> Truth:
    scanner, save = DiffusionSession(0, eddy_mm=1, voxel=3), partial(save_scan, root / "sub-dwi")
    case = scanner.acquire(gradient_table("shell", np.random.default_rng(0)), "j-", 1.5, 6)
    affine, links = case.series.affine, {"B0FieldIdentifier": "b0", "B0FieldSource": "b0"}
    save("dwi/dwi", case.series.get_fdata(), affine, **case.metadata, **links)
    for ending, table in ("bval", case.bvals), ("bvec", case.bvecs):
        write_table(root / f"sub-dwi/dwi/sub-dwi_dwi.{ending}", table)
    t1w = anatomical(scanner.head, "T1w", np.random.default_rng(0), (6, -2, 3, 2, 4, -3))
    save("anat/T1w", t1w.get_fdata(), t1w.affine)
    reverse = case.metadata | {"PhaseEncodingDirection": "j", "B0FieldIdentifier": "b0"}
    save("fmap/dir-PA_epi", case.reverse.get_fdata(), affine, **reverse)
    return Truth(*scanner.session.truth(), affine, dwi=case)
