"""The demo's BIDS dataset.

``sub-demo`` has a spin-echo pair, a BOLD run and a T1w, with the head moving between them.
``sub-gradient`` has only two opposed gradient-echo runs, each of which has lost other signal.
``sub-single`` has a BOLD run and a T1w, and no reverse scan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import NDArray

from ..errors import SucorError
from ..io.atomic import write_json
from ..io.nifti import write_image
from ..io.text import read_json
from . import phantoms
from .anatomicals import anatomical, scan_with_anatomy
from .kspace import STILL, Protocol, Session, with_noise

NAME = "SuCor demo"
REPETITION_TIME = 2.0


@dataclass(frozen=True)
class Truth:
    field: NDArray[Any]
    brain: NDArray[Any]
    affine: NDArray[Any]


def write_dataset(root: Path) -> dict[str, Truth]:
    """Write the subjects, and give each one's true field by its label."""
    description = root / "dataset_description.json"
    if (
        root.exists()
        and any(root.iterdir())
        and not (description.exists() and read_json(description).get("Name") == NAME)
    ):
        raise SucorError(root, "holds other data than the demo's", "Choose another folder")
    write_json(description, {"Name": NAME, "BIDSVersion": "1.10.0"})
    writers = {"demo": write_spin_echoes, "gradient": write_gradient_echoes, "single": write_single}
    return {label: write(root) for label, write in writers.items()}


def save_scan(
    subject: Path, name: str, data: NDArray[Any], affine: NDArray[Any], **metadata: object
) -> None:
    image = nb.Nifti1Image(data.astype(np.int16), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = REPETITION_TIME
    datatype, _, rest = name.partition("/")
    write_image(subject / datatype / f"{subject.name}_{rest}.nii.gz", image)
    write_json(subject / datatype / f"{subject.name}_{rest}.json", metadata)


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
    session = Session(phantoms.head(generator), (80, 92, 64), (2.4,) * 3, (0, 0, 12))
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
    protocol = Protocol(spin_echo=False, echo_time=0.03, snr=np.inf)
    bold = coarser.scan(protocol, "j-", 0.04, generator, (-1.5, 0.5, 1, 1, -1.5, 1))
    series = np.stack([with_noise(bold, 20, generator) for _ in range(6)], axis=-1)
    timing = {"TotalReadoutTime": 0.04, "RepetitionTime": REPETITION_TIME, "TaskName": "rest"}
    links = {"PhaseEncodingDirection": "j-", "B0FieldSource": "pepolar"}
    save("func/task-rest_bold", series, coarser.affine, **timing, **links)
    return Truth(*session.truth(), session.affine)
