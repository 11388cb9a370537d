"""Methods text for papers."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from .._version import __version__

# By the words that cite each.
REFERENCES = {
    "Abdul-Rahman et al., 2007": "Abdul-Rahman HS, Gdeisat MA, Burton DR, Lalor MJ, Lilley F, "
    "Moore CJ (2007). Fast and robust three-dimensional best path phase unwrapping algorithm. "
    "Applied Optics 46, 6623-6635.",
    "Andersson et al., 2001": "Andersson JLR, Hutton C, Ashburner J, Turner R, Friston K (2001). "
    "Modeling geometric deformations in EPI time series. NeuroImage 13, 903-919.",
    "Andersson et al., 2003": "Andersson JLR, Skare S, Ashburner J (2003). How to "
    "correct susceptibility distortions in spin-echo echo-planar images: application to "
    "diffusion tensor imaging. NeuroImage 20, 870-888.",
    "Andersson et al., 2016": "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). "
    "Incorporating outlier detection and replacement into a non-parametric framework for movement "
    "and distortion correction of diffusion MR images. NeuroImage 141, 556-572.",
    "Andersson et al., 2017": "Andersson JLR, Graham MS, Drobnjak I, Zhang H, Filippini N, "
    "Bastiani M (2017). Towards a comprehensive framework for movement and distortion correction "
    "of diffusion MR images: within volume movement. NeuroImage 152, 450-466.",
    "Andersson and Sotiropoulos, 2016": "Andersson JLR, Sotiropoulos SN (2016). An integrated "
    "approach to correction for off-resonance effects and subject movement in diffusion MR "
    "imaging. NeuroImage 125, 1063-1078.",
    "Behzadi et al., 2007": "Behzadi Y, Restom K, Liau J, Liu TT (2007). A component based noise "
    "correction method (CompCor) for BOLD and perfusion based fMRI. NeuroImage 37, 90-101.",
    "Chigurupati and Garyfallidis, 2026": "Chigurupati S, Garyfallidis E (2026). SuCor: "
    "Susceptibility Distortion Correction via Parameter-Free and Self-Regularized Optimal "
    "Transport. arXiv:2603.16758.",
    "Friston et al., 1995": "Friston KJ, Ashburner J, Frith CD, Poline JB, Heather JD, Frackowiak "
    "RSJ (1995). Spatial registration and normalization of images. Human Brain Mapping 3, 165-189.",
    "Jezzard and Balaban, 1995": "Jezzard P, Balaban RS (1995). Correction for geometric "
    "distortion in echo planar images from B0 field variations. Magnetic Resonance in Medicine "
    "34, 65-73.",
    "Leemans and Jones, 2009": "Leemans A, Jones DK (2009). The B-matrix must be rotated when "
    "correcting for subject motion in DTI data. Magnetic Resonance in Medicine 61, 1336-1349.",
    "Maes et al., 1997": "Maes F, Collignon A, Vandermeulen D, Marchal G, Suetens P (1997). "
    "Multimodality image registration by maximization of mutual information. IEEE Transactions on "
    "Medical Imaging 16, 187-198.",
    "Morozov, 1966": "Morozov VA (1966). On the solution of functional equations by the method of "
    "regularization. Soviet Mathematics Doklady 7, 414-417.",
    "Studholme et al., 2000": "Studholme C, Constable RT, Duncan JS (2000). Accurate alignment of "
    "functional EPI data to anatomical MRI using a physics-based distortion model. IEEE "
    "Transactions on Medical Imaging 19, 1115-1127.",
}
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
EDDY_CREDIT = (
    'Where a methods text credits eddy, write instead: "Eddy currents and head motion were '
    f"corrected with sucor-nipype {__version__}, by the method of Andersson and Sotiropoulos "
    '(2016)."'
)
# What may be done to a scan, by the names in its record's steps.
STEPS = {
    "coregistration": "The field was moved rigidly to the head's position in the scan.",
    "shim": "A change of shim since the field was measured was fitted with it, to second order.",
    "no_field": "Runs for which no sound field was available were not corrected for susceptibility "
    "distortion.",
    "motion": "Each volume of a time series was registered rigidly to the run's usual head "
    "position (Friston et al., 1995), and realigned, with any field at its own position.",
    "diffusion_motion": "Head motion in diffusion series was estimated by registering each volume "
    "to a Gaussian-process prediction from the others (Andersson and Sotiropoulos, 2016), and the "
    "gradient table was rotated to match (Leemans and Jones, 2009).",
    "slice_to_volume": "Where the head moved during a volume, each excitation was given its own "
    "pose, and gaps between the slices were filled from the other volumes (Andersson et al., "
    "2017).",
    "field_slopes": "The field's change with pitch and roll was fitted and corrected (Andersson et "
    "al., 2001).",
    "eddy_currents": "A quadratic eddy-current field was estimated with it for each volume.",
    "outliers": "Outlier slices were replaced by the prediction (Andersson et al., 2016).",
    "t1w_space": "Runs were aligned rigidly with the T1w by mutual information (Maes et al., "
    "1997), and written in its space.",
    "tissues": "Mean signals and principal components (Behzadi et al., 2007) were taken from "
    "eroded masks of the T1w's white matter and ventricles.",
    "cubic": "Scans were resampled once, with cubic B-splines (Jezzard and Balaban, 1995).",
    "linear": "Scans were resampled once, with linear interpolation (Jezzard and Balaban, 1995).",
    "jacobian": "Intensities were modulated by the Jacobian.",
}
PRECOMPUTED = (
    "For fMRIPrep, give this folder as the last of --derivatives, and run each subject by itself. "
    f'Its methods text will not name SuCor, so add: "{SENTENCE}"'
)

SECOND_STEP = {
    "ot": "The field was smoothed under a bending-energy penalty whose strength followed from the "
    "discrepancy principle (Morozov, 1966).",
    "refined": "The field was smoothed according to the discrepancy principle (Morozov, 1966), and "
    "then refined together with rigid head motion and a model of unequal signal, by Gauss-Newton "
    "minimisation of the difference between the corrected images, with a strength of "
    "regularisation set by their residual.",
}


def estimation_text(method: str, version: str = __version__, transported: bool = True) -> str:
    if method == "phase":
        return (
            "The B0 off-resonance field was measured by a dual-echo gradient-echo acquisition "
            f"(Jezzard and Balaban, 1995). With sucor-nipype {version}, its phase was unwrapped "
            "(Abdul-Rahman et al., 2007), then smoothed and extended by least squares, weighted by "
            "the squared magnitude and under a penalty on the field's Laplacian."
        )
    if method == "anatomy":
        return (
            "Where no field map of any kind was available, the B0 off-resonance field "
            f"was estimated from one echo-planar image and an anatomical image with sucor-nipype "
            f"{version}, which fits the field and their rigid alignment together, by matching the "
            "image's detail to that predicted from the anatomy (after Studholme et al., 2000). "
            "This is less exact than an "
            "estimate from an opposed pair, and leaves the field's constant part unknown."
        )
    if not transported:
        return (
            "The B0 off-resonance field was estimated from echo-planar images with different "
            f"phase-encoding axes (Andersson et al., 2003) with sucor-nipype {version}, together "
            "with rigid head motion and a model of unequal signal, by regularised Gauss-Newton "
            "minimisation of the difference between the corrected images."
        )
    return (
        "The B0 off-resonance field was estimated from echo-planar images that differ in "
        f"phase encoding (Andersson et al., 2003) with sucor-nipype {version}, an "
        "independent implementation of SuCor (Chigurupati and Garyfallidis, 2026), which matches "
        f"the images column by column through optimal transport. {SECOND_STEP[method]}"
    )


def correction_text(steps: Collection[str]) -> str:
    return " ".join(words for step, words in STEPS.items() if step in steps)


def references_in(paragraphs: Sequence[str]) -> list[str]:
    return [full for cited, full in REFERENCES.items() if any(cited in text for text in paragraphs)]
