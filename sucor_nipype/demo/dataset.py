"""The demo's BIDS dataset: an opposed pair, a BOLD run and a T1w, with the head moving between."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import NDArray

from ..errors import SucorError
from ..io.atomic import write_json
from ..io.nifti import write_image
from ..io.text import read_json
from .head import simulated_head
from .scanner import STILL, Scanner, with_noise

NAME = "SuCor demo"
REPETITION_TIME = 2.0


@dataclass(frozen=True)
class Truth:
    field: NDArray[Any]
    brain: NDArray[Any]
    affine: NDArray[Any]


def write_dataset(root: Path) -> Truth:
    description = root / "dataset_description.json"
    if (
        root.exists()
        and any(root.iterdir())
        and not (description.exists() and read_json(description).get("Name") == NAME)
    ):
        raise SucorError(root, "holds other data than the demo's", "Choose another folder")
    write_json(description, {"Name": NAME, "BIDSVersion": "1.10.0"})
    head, generator = simulated_head(), np.random.default_rng(0)
    scanner = Scanner(head, (80, 92, 64), 2.4)

    def save(name: str, data: NDArray[Any], affine: NDArray[Any], **metadata: object) -> None:
        image = nb.Nifti1Image(data.astype(np.int16), affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = REPETITION_TIME
        datatype, _, rest = name.partition("/")
        write_image(root / "sub-demo" / datatype / f"sub-demo_{rest}.nii.gz", image)
        write_json(root / "sub-demo" / datatype / f"sub-demo_{rest}.json", metadata)

    save("anat/T1w", with_noise(head.t1w, 60, generator), head.affine)
    for label, direction, motion in (
        ("AP", "j-", STILL),
        ("PA", "j", (0.8, -0.5, 0.6, 0.7, 0, -0.5)),
    ):
        volume = with_noise(scanner.distorted(direction, 0.05, motion), 40, generator)
        encoding = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
        save(
            f"fmap/dir-{label}_epi", volume, scanner.affine, **encoding, B0FieldIdentifier="pepolar"
        )

    coarser = Scanner(head)
    bold = coarser.distorted(
        "j-", 0.04, (-1.5, 0.5, 1, 1, -1.5, 1), signal=np.sqrt(head.t2w.clip(0) * 0.75) * head.brain
    )
    series = np.stack([with_noise(bold, 50, generator) for _ in range(6)], axis=-1)
    timing = {"TotalReadoutTime": 0.04, "RepetitionTime": REPETITION_TIME, "TaskName": "rest"}
    save(
        "func/task-rest_bold",
        series,
        coarser.affine,
        **timing,
        PhaseEncodingDirection="j-",
        B0FieldSource="pepolar",
    )
    return Truth(scanner.sample(head.field), scanner.sample(head.brain) > 0.5, scanner.affine)
