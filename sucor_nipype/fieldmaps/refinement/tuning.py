"""Every tuned constant of the refinement, with its reason.

Lengths are shares of the object's size and intensities of its tissue level, so one set serves a
rat and an adult.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    """A level of the pyramid, and the work done on it.

    ``voxels`` and ``nodes`` count those across the object. The first ``joint_steps`` of its
    Gauss-Newton ``steps`` also fit the motion and the gain's few global terms. The prior's
    stiffness is divided by ``softness``, which lets an early stage reach what a stiff one would
    take for misfit. A ``coarse`` stage is run from both starts, with motion and bias almost free.
    ``tension`` holds the field's slopes too, as a share of that stiffness. Each step has at most
    so many ``iterations`` of conjugate gradients.
    """

    voxels: float
    nodes: float
    steps: int
    joint_steps: int
    softness: float = 1
    coarse: bool = False
    tension: float = 0
    iterations: int = 12


# The pyramid

# A finer last stage costs in proportion, and leaves the error where it is: at the folds.
STAGES = (
    Stage(16, 10, 6, 6, softness=2, coarse=True, iterations=8),
    Stage(28, 20, 6, 6, softness=2, coarse=True, iterations=8),
    Stage(42, 32, 3, 2, softness=5),
    Stage(58, 44, 3, 2, softness=1.5),
    Stage(80, 58, 2, 0),
)
# The field shows only along PE, so that axis gets finer voxels and a wider margin of air.
PE_REFINEMENT = 1.25
PE_MARGIN, MARGIN = 0.08, 0.025
# A slab or a tube may spend on finer voxels what it saves by being thin, up to this factor.
MAX_THINNESS = 4
# Interpolation smooths noise most at half a voxel, which would draw shifts there. A blur along PE
# evens that out. It grows between these two widths, in voxels, as the noise floor does.
PE_BLURS, NOISE_FLOORS = (0.41, 0.58), (0.03, 0.08)
# In new voxels. Summing between faces already smooths, and more would blur the scalp into air.
# Coarse stages want the blur, as it lets them see further.
ANTIALIAS, COARSE_ANTIALIAS = 0.15, 0.45
# A start that ends with a fifth more of the objective is right once in a few dozen times.
MULTISTART_SHARPNESS = 18

# The data

# A neighbourhood that misfits by this many scales has half the weight.
OUTLIER_ONSET = 2.2
# Without a floor, noiseless scans would switch the prior off.
MIN_SCALE = 0.005
# Correction multiplies the noise where it undoes a stretch, and the model fails near a fold.
PILE_UP_PENALTY = 0.06
# Scans along different axes ring and blur differently, so their term weighs less.
CROSSED_SHARE = 0.1
# A scan distorted less than this share of the most distorted one is of another sequence.
UNDISTORTED_SHARE = 0.25

# The prior on the field

UNITS_PER_OBJECT = 45
STIFFNESS = 115
BENDING_SHARE = 0.85
# Sources lie in air and bone, so the Laplacian is held less there.
AIR_SHARE = 0.26
EDGE_SHARE = 0.7
# A Laplacian this many times the usual one is a source, and softens the prior around it. Deep in
# tissue it is more often the kink of a fold, and keeps only a share of that effect.
TAIL_ONSET, DEEP_TAIL = 1.3, 0.012
TAIL_BLUR = 0.8
MIN_CURVATURE = 0.003
# The Jacobian under which folding is resisted.
FOLD_ONSET = 0.08
FOLD_STIFFNESS = 2000.0

# The gain

# One start has this much, so that a dark place reads as compressed, not as stretched.
# It is held for the first steps, since it means nothing until the shapes match.
MAX_ATTENUATION, HELD_STEPS = 0.8, 9
MIN_ATTENUATION = 0.02
# How much faster a late echo fades as it leaves k-space, and where it is dark already.
WINDOW_ATTENUATION, DARK_ATTENUATION = 10.0, 1.5
DARKEST = 0.1
# Darkness is measured against the receive field, smoothed by this sigma.
COIL_SIGMA = 1 / 6
# In voxels. Finer knots take up the very detail that shows the displacement.
GAIN_SPACING = 2.5
GAIN_SIGMA = 1.5
# The scale that a loss is allowed anywhere, and further for each unit of attenuation.
MIN_LOSS, ATTENUATED_LOSS = 0.002, 0.04
# Even a spin echo throws some of the object's rim out of sight, which would shift whole columns.
RIM_LOSS = 0.13
# Softer, a false bias along PE trades against a shift of a small object.
BIAS_STIFFNESS = 400.0
COARSE_BIAS = 0.3
CONTRAST_STIFFNESS = 0.01
# Unequal bias fields are divided out in at most so many rounds, until the log of their ratio varies
# by less than the gain's quadratic can be left to follow.
BIAS_ROUNDS, NEGLIGIBLE_BIAS = 4, 0.05
# The ratio's smoothing, and the log that has half the weight in it.
BIAS_SIGMA, BIAS_OUTLIER = 1 / 16, 0.3
# The share of them that may be left, which the loss is then free to take up.
BIAS_LOSS = 0.4

# Dropout extrapolation. A pair of numbers is the middle and the width of a soft threshold.

# A spin echo does not fade, so its dark places hold no tissue.
FADING_ATTENUATION = 0.25, 0.2
# Of the brightness around, and of the share that is visible within the sigma.
VISIBLE, SOLID, SOLID_SIGMA = (0.62, 0.35), (0.7, 0.2), 0.03
# No source lies where this share, within the sigma, is solid: about 12 mm out in a head.
SOURCE_FREE, DROPOUT_SIGMA = 0.08, 0.05
SOURCES_ACROSS, SOURCE_MARGIN, SOURCE_WIDTH, SOURCE_ITERATIONS = 24, 0.1, 0.65, 20
# In units of the field's usual slope. Only a steep field dephases; elsewhere, dark is just dark.
DROPOUT_SLOPE = 4, 4
# In units of its usual size. More would fold, and drag the tissue beside it when it is
# unfolded.
MAX_CHANGE = 20

# The prior on motion, in radians or radii of the object

# Misfits are not independent, so against a global term's prior the image counts as this many.
SAMPLES = 100
# A coarse stage assumes a wider prior. Wider still, a round object gets a false pitch.
MOTION_FLOOR, COARSE_MOTION = 0.001, 0.006
# Beyond this, a motion is not in doubt, and the prior lets go of it.
CLEAR_MOTION = 0.01
# A head seldom rotates about one axis alone, so a rotation lends this share of its freedom to the
# rest.
SHARED_MOTION = 0.3

# The solver

# In voxels of the level: the range of the linear model, and the mean step that is convergence.
MAX_STEP = 1.25
CONVERGED_STEP = 0.1
# Conjugate gradients stop at this share of their first residual, or after a stage's iterations.
TOLERANCE = 0.1
# The field in air is smooth, so only this share of the modes on each axis is solved for there.
AIR_MODES = 0.38
MIN_MODES = 16
# Keeps the preconditioner from amplifying modes that neither the data nor the prior see.
MEMBRANE_SHARE = 1e-3
# On fewer nodes, waking a thread costs more than it saves.
MIN_THREADED_NODES = 170_000
