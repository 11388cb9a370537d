"""The constants of a fit to an anatomical image. Lengths are in mm, for an adult's head."""

from ..refinement.tuning import Stage

ADULT_MM = 175

# What the anatomy predicts is much less sure than a second scan, so the prior is far stiffer.
STAGES = (
    Stage(36, 14, 7, 7, softness=0.1, tension=0.005),
    Stage(58, 22, 9, 9, softness=0.1, tension=0.005),
)

# The anatomical image

# The voxels of all but the classes of brightness; and how far around the scan's brain those are
# kept.
COARSE_VOXEL, MARGIN = 2.0, 16
COIL_SIGMA = 18
# As shares of the brain's usual brightness.
DARKEST, BRIGHTEST, BRAIN_THRESHOLD, AIR_THRESHOLD = 0.1, 1.6, 0.5, 0.22
BRIGHTNESS_CLASSES, DEPTH_CLASSES = 7, 4
# Dark voxels are fluid or bone, by how much brain lies within each of these.
DEPTH_SIGMAS = 2.5, 6

# The data

# Under this share of tissue, the logarithm would follow the noise.
FAINT = 0.05
# The bias field is smoother than the first. Only what is finer than the second tells of
# displacement.
BIAS_SIGMA, DETAIL_SIGMA = 10, 2.5
OUTLIER_ONSET, OUTLIER_BLUR = 2.0, 0.8

# The prior on the strengths of the air's field, and of the shim's terms

AIR_VOXEL = 4
# The head's outline and its cavities share most of their strength. A shim term's is in Hz at 80 mm.
SHARED_SCALE, OWN_SCALE, SHIM_SCALE = 1.0, 0.3, 30
# Misfits are not independent. So much tissue, in mm³, counts as one.
SAMPLE_VOLUME = 800
