"""Methods text for papers."""

from __future__ import annotations

from .._version import __version__

REFERENCES = (
    "Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in "
    "spin-echo echo-planar images: application to diffusion tensor imaging. "
    "NeuroImage 20, 870-888.",
    "Chigurupati S, Garyfallidis E (2026). SuCor: Susceptibility Distortion Correction via "
    "Parameter-Free and Self-Regularized Optimal Transport. arXiv:2603.16758.",
    "Morozov VA (1966). On the solution of functional equations by the method of regularization. "
    "Soviet Mathematics Doklady 7, 414-417.",
)

BIBTEX = """
@article{Chigurupati2026,
    author = {Chigurupati, Sreekar and Garyfallidis, Eleftherios},
    title = {{SuCor}: Susceptibility Distortion Correction via Parameter-Free and
             Self-Regularized Optimal Transport},
    journal = {arXiv:2603.16758},
    url = {https://arxiv.org/abs/2603.16758},
    year = 2026
}
"""
SENTENCE = (
    f"The field was estimated with sucor-nipype {__version__}, an implementation of SuCor "
    "(Chigurupati and Garyfallidis, 2026)."
)
CREDIT = f'Where a methods text credits TOPUP, write instead: "{SENTENCE}"'
PRECOMPUTED = (
    "For fMRIPrep, give this folder as the last of --derivatives. Its methods text will not name "
    f'SuCor, so add: "{SENTENCE}"'
)

SECOND_STEP = {
    "ot": "The field was smoothed under a bending-energy penalty whose strength followed from the "
    "discrepancy principle (Morozov, 1966).",
    "refined": "The field was smoothed according to the discrepancy principle (Morozov, 1966), and "
    "then refined together with rigid head motion and a model of unequal signal, by Gauss-Newton "
    "minimisation of the difference between the corrected images, with a strength of "
    "regularisation set by their residual.",
}


def estimation_text(method: str, version: str = __version__) -> str:
    if method == "anatomy":
        return (
            "Where no scan of opposite phase encoding was available, the B0 off-resonance field "
            f"was estimated from one echo-planar image and an anatomical image with sucor-nipype "
            f"{version}, which fits the field and their rigid alignment together, by matching the "
            "image's detail to that predicted from the anatomy. This is less exact than an "
            "estimate from an opposed pair, and leaves the field's constant part unknown."
        )
    return (
        "The B0 off-resonance field was estimated from echo-planar images that differ in "
        f"phase encoding (Andersson et al., 2003) with sucor-nipype {version}, an "
        "independent implementation of SuCor (Chigurupati and Garyfallidis, 2026), which matches "
        f"the images column by column through optimal transport. {SECOND_STEP[method]}"
    )


def correction_text(interpolation: str, jacobian: bool, register: bool, realign: bool) -> str:
    placed = (
        "moved rigidly to the head's position in each scan, which was then"
        if register
        else "applied to each scan, which was"
    )
    moved = (
        " In time series, each volume was corrected with the field at its own head position, and "
        "realigned to the run's usual position in the same interpolation."
    )
    return (
        f"The field was {placed} resampled along its phase-encoding axis with {interpolation} "
        f"interpolation, {'with' if jacobian else 'without'} Jacobian modulation of intensities."
    ) + moved * realign
