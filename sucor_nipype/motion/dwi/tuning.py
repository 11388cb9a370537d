"""The constants of the diffusion correction, with their reasons. They were chosen on
simulations."""

# Voxels across the object, the smoothing in those voxels, points, and the most steps.
LEVELS = ((28, 1.2, 2_000, 6), (28, 0.6, 5_000, 4), (64, 0.7, 14_000, 4))
# A step is the last of its level if it moves the brain by less than this share of the smoothing.
SETTLED = 0.015
# Slice-to-volume registration and a step for whole volumes take so many turns.
SLICE_ROUNDS = 2
# With fewer directions, anisotropy cannot be told from lost signal, so no slice is replaced.
MIN_DIRECTIONS = 6
# On smaller volumes, threads spend longer waiting for the interpreter than they save.
MIN_THREADED_VOXELS = 2**16

# The Gaussian process
# Across a larger ratio of b-values the brain's edge seems to move, so no prediction ties them.
CONTRAST_GAP = 3.2
# At most so many volumes predict each other. More would add little, at a cubic cost.
BLOCK_VOLUMES = 128
# Legendre degrees of the angular kernels, and the radial kernels' ranges in log b.
DEGREES, RANGES = (0, 2, 4, 6), (0.5, 2.0)
VARIANCE_STEPS = 12
# For each volume, in twice the log likelihood: how much better a mirrored table must fit.
MIRROR_MARGIN = 0.05
# The data's variance is taken as this many times what the scatter among blocks implies. With less,
# anisotropy moves a still series; with over twice as much, true motion is underestimated.
OVERDISPERSION = 6.0

# Priors. Lengths are shares of the object's radius.
# The head's step between volumes is Student's t: mostly tremor, and now and then a jerk.
STEP_FREEDOM, MIN_STEP = 2.0, 0.0006
# An offset between the weighted volumes and the b=0 is a jerk if it is so many standard errors.
# From the second figure on, it is applied at once.
JERK_Z, JUMP_Z = 1.0, 3.0
# Where the data show nothing, the head stays about this near to where it started.
MAX_DRIFT = 0.2
# The eddy field of the strongest gradient, for its constant, linear and quadratic terms.
EDDY = (0.03, 0.03, 0.008)
# The share of the volume before, and what is linear in neither.
EDDY_MEMORY, EDDY_RESIDUAL = 0.15, 0.1
# How large the linear, the shared and a volume's own field may yet be, in lengths of the last step.
EDDY_DOUBT = (4, 1, 1.5)
# A volume's gain; and how far from 1 it may be before the user is told.
GAIN, UNLIKE_GAIN = 0.05, 0.2

# Outlier slices
# In standard deviations, as published; and as a share of the signal, since a series with little
# noise has significant losses that do not matter.
MIN_Z, MIN_LOSS = 4.0, 0.07
# A slice with less of the brain than this share of the fullest is mostly edge, which a slight
# misalignment darkens. The smaller it is, the more it must have lost.
MIN_SLICE = 0.15
# An end slice counts as so much smaller, since motion brings other tissue into it.
END_SLICE = 0.4
# A bright or striped slice must be off by this share of the signal. A striped one's mean squared
# residual must also exceed the usual by so many times that.
MIN_EXCESS, MIN_STRIPES = 0.15, 4.0
# A loss that is plain with no prediction, in a slice with this share of the fullest one's signal.
PLAIN_LOSS, FULL_SLICE = 0.3, 0.3
# Each round takes only the new outliers that are at least this share of that slice's worst.
SCREENING_ROUNDS, WORST_FIRST = 3, 0.55
REPLACEMENT_SWEEPS = 3
