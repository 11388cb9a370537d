"""The T1w's space: how well runs agree in it, and how true their masks are."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import nibabel as nb
import numpy as np
from nibabel.affines import apply_affine

from sucor_nipype.core.registration.epi import EpiRegistration
from sucor_nipype.io import itk
from sucor_nipype.io.nifti import open_image
from sucor_nipype.pipeline.anatomy import Anatomy, tissue_masks
from sucor_nipype.simulation.sessions import Subject, two_sessions

from .harness import BIN, Rows, in_parallel, run
from .protocols import kept

# No constant was chosen on these seeds.
SEEDS = range(1000, 1016)
MEASURES = {
    "Two runs of one session lie apart by (mm)": max,
    "Two runs of two sessions (mm)": max,
    "A run lies off the T1w by (mm)": max,
    "Share of the brain that a run's mask holds": min,
    "Dice of that mask": min,
    "Purity of the white matter's mask": min,
    "Purity of the fluid's": min,
}


def measures(subject: Subject, out: Path) -> list[float]:
    """The `MEASURES` of a folder that has both spaces, each in the worst run."""
    anatomy = Anatomy(open_image(*out.glob("sub-01/*/anat/*T1w.nii.gz")))
    references, scores, errors = [], [], []
    for (session, name), shares in subject.shares.items():
        base = f"{out}/sub-01/ses-{session}/func/sub-01_ses-{session}_{name[5:-5]}"
        references.append(
            open_image(Path(f"{base}_space-T1w_desc-preproc_boldref.nii.gz")).single()
        )
        mask, brain = (
            nb.load(f"{base}_desc-brain_mask.nii.gz").get_fdata() > 0,
            shares["brain"] > 0.5,
        )
        motion = itk.read_affine(Path(f"{base}_from-preproc_to-T1w_mode-image_xfm.txt"))
        errors.append(subject.to_t1w[session, name] @ motion)
        tissues = tissue_masks(anatomy.segmentation, np.linalg.solve(motion, subject.affine), mask)
        held = np.sum(mask & brain)
        purities = (shares[tissue][region].mean() for tissue, region in tissues.items())
        scores.append([held / brain.sum(), 2 * held / (mask.sum() + brain.sum()), *purities])
    brain = anatomy.segmentation.brain
    points = apply_affine(brain.affine, np.argwhere(brain.data > 0.5)[::50])

    def gap(motion: np.ndarray) -> float:
        return np.linalg.norm(apply_affine(motion, points) - points, axis=1).mean()

    motions = map(EpiRegistration(references[0]).align, references[1:])
    return [*map(gap, motions), max(map(gap, errors)), *np.min(scores, axis=0)]


def one_draw(seed: int) -> list[float]:
    subject, bids, out = (
        kept(f"sessions-{seed}", partial(two_sessions, seed)),
        f"{seed}",
        f"out{seed}",
    )
    subject.save(Path(bids))
    run(
        [BIN / "sucor", bids, out, "participant", "--output-spaces", "native", "T1w", "--nprocs", 1]
    )
    return measures(subject, Path(out))


def simulated() -> Rows:
    yield ["Measure", "Median", "Worst"]
    results = np.transpose(in_parallel(one_draw, SEEDS))
    for (title, worst), values in zip(MEASURES.items(), results, strict=True):
        yield [title, f"{np.median(values):.3f}", f"{worst(values):.3f}"]
