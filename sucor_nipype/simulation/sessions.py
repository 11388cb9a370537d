"""A seeded subject whose head lies differently in each of three runs, over two sessions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np

from ..core.space.rigid import rigid_about
from ..io.atomic import write_json
from . import phantoms
from .anatomicals import anatomical, posed, with_hidden_contrast
from .dataset import REPETITION_TIME, save_scan
from .kspace import STILL, Protocol, Session, array_field, with_noise
from .magnet import Array

DEGREES, READOUT_TIME, VOLUMES = 5, 0.04, 4


@dataclass(frozen=True)
class Subject:
    """``scans`` are by their names within a session, and each has its sidecar.

    ``shares`` has, for each run, the true shares of ``brain``, ``white_matter`` and ``csf``; and
    ``to_t1w`` the true map from its world points to those of the T1w.
    """

    t1w: nb.Nifti1Image
    scans: dict[tuple[str, str], tuple[Array, dict[str, object]]]
    affine: Array
    shares: dict[tuple[str, str], dict[str, Array]]
    to_t1w: dict[tuple[str, str], Array]

    def save(self, root: Path) -> None:
        """As ``sub-01`` of a dataset."""
        write_json(root / "dataset_description.json", {"Name": "Sessions", "BIDSVersion": "1.10.0"})
        save = partial(save_scan, root / "sub-01")
        save("anat/T1w", self.t1w.get_fdata(), self.t1w.affine, "1")
        for (session, name), (data, keys) in self.scans.items():
            save(name, data, self.affine, session, **keys)


def two_sessions(seed: int, voxel: float | None = None) -> Subject:
    """Each session has a spin-echo pair. The first has a second run, with the head turned."""
    random = np.random.default_rng([seed, 9])
    head, voxel = phantoms.head(random, random.uniform(0.6, 1.1)), voxel or random.uniform(2.2, 3.2)
    t1w = anatomical(head, "T1w", random, STILL)
    bias = array_field(t1w.shape, t1w.header.get_zooms(), random) ** random.random()
    at_rest = t1w.affine
    t1w = posed(nb.Nifti1Image(np.float32(t1w.get_fdata() * bias), at_rest), random)
    shape = tuple(round(mm / voxel) for mm in (196, 228, 160))
    coil = (*random.normal(0, 0.15, 3), random.uniform(0.1, 0.8))
    scanner = Session(head, shape, (voxel,) * 3, (0, 0, 8), coil=coil)
    maps = {"brain": head.region, "white_matter": head.tissues[1][1], "csf": head.tissues[2][1]}
    scanner = replace(scanner, phantom=with_hidden_contrast(head, random))

    def turned() -> tuple[float, ...]:
        axis = random.normal(size=3)
        return (*DEGREES * axis / np.linalg.norm(axis), *random.normal(0, 2, 3))

    scans, shares, to_t1w = {}, {}, {}
    for session, poses in ("1", [STILL, turned()]), ("2", [turned()]):
        for label, direction in ("AP", "j-"), ("PA", "j"):
            keys = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_TIME}
            volume = scanner.scan(Protocol(), direction, READOUT_TIME, random, poses[0])
            scans[session, f"fmap/dir-{label}_epi"] = (
                volume,
                keys | {"B0FieldIdentifier": f"b{session}"},
            )
        keys |= {
            "RepetitionTime": REPETITION_TIME,
            "TaskName": "rest",
            "B0FieldSource": f"b{session}",
        }
        for number, pose in enumerate(poses, 1):
            clean = scanner.scan(Protocol(False, 0.03, snr=np.inf), "j", READOUT_TIME, random, pose)
            name = session, f"func/task-rest_run-{number}_bold"
            scans[name] = with_noise(np.stack([clean] * VOLUMES, -1), 18, random), keys
            shares[name] = {key: scanner.voxel_means(share, pose) for key, share in maps.items()}
            motion = rigid_about(np.r_[np.radians(pose[:3]), pose[3:]], np.array(scanner.centre))
            to_t1w[name] = t1w.affine @ np.linalg.inv(motion @ at_rest)
    return Subject(t1w, scans, scanner.affine, shares, to_t1w)
