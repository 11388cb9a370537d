"""The constants of a fit to an anatomical image. Lengths are in mm, for an adult's head."""

from ..refinement.tuning import Stage

# What the anatomy predicts is much less sure than a second scan, so the prior is far stiffer.
STAGES = (
    Stage(36, 14, 5, 5, softness=0.1, tension=0.005),
    Stage(58, 22, 5, 5, softness=0.1, tension=0.005),
)
# The prediction is learnt anew from the scan as it lies, so a plain step stops short. Each is
# stretched, and keeps this share of the one before (Polyak's heavy ball).
RELAXATION, MOMENTUM = 1.7, 0.3

# The prior on the strengths of the air's field, and of the shim's terms

AIR_VOXEL = 4
# The head's outline and its cavities share most of their strength. A shim term's is in Hz at 80 mm.
SHARED_SCALE, OWN_SCALE, SHIM_SCALE = 1.0, 0.3, 30
# Misfits are not independent. So much tissue, in mm³, counts as one.
SAMPLE_VOLUME = 800
