"""The constants of the diffusion correction, with their reasons. They were chosen on
simulations."""

# Voxels across the object, the smoothing in those voxels, points, and the most steps.
LEVELS = ((28, 1.2, 2_000, 6), (28, 0.6, 5_000, 4), (64, 0.7, 14_000, 4))
# A step is the last of its level if it moves the brain by less than this share of the smoothing.
SETTLED = 0.015
# With fewer directions, anisotropy cannot be told from lost signal, so no slice is replaced.
MIN_DIRECTIONS = 6
# On smaller volumes, threads spend longer waiting for the interpreter than they save.
MIN_THREADED_VOXELS = 2**16

# The Gaussian process
# Legendre degrees of the angular kernels, and the radial kernels' ranges in log b.
DEGREES, RANGES = (0, 2, 4, 6), (0.5, 2.0)
VARIANCE_STEPS = 12
# For each volume, in twice the log likelihood: how much better a mirrored table must fit.
MIRROR_MARGIN = 0.05
# The data's variance is taken as this many times what the scatter among blocks implies. With less,
# anisotropy moves a still series; with over twice as much, true motion is underestimated.
OVERDISPERSION = 5.0

# Priors. Lengths are shares of the object's radius.
# The head's step between volumes is Student's t: mostly tremor, and now and then a jerk.
STEP_FREEDOM, MIN_STEP = 2.0, 0.0006
# Where the data show nothing, the head stays about this near to where it started.
MAX_DRIFT = 0.2
# The eddy field of the strongest gradient, for its constant, linear and quadratic terms.
EDDY = (0.03, 0.03, 0.008)
# The share of the volume before, and what is linear in neither.
EDDY_MEMORY, EDDY_RESIDUAL = 0.15, 0.1
GAIN = 0.05

# Outlier slices
# In standard deviations, as published; and as a share of the signal, since a series with little
# noise has significant losses that do not matter.
MIN_Z, MIN_LOSS = 4.0, 0.07
# A slice with less of the brain than this share of the fullest is mostly edge, which a slight
# misalignment darkens. The smaller it is, the more it must have lost.
MIN_SLICE = 0.15
# An end slice counts as so much smaller, since motion brings other tissue into it.
END_SLICE = 0.4
# A whole volume may be this much darker or brighter, by drift or by its direction.
MAX_GAIN = 0.1
REPLACEMENT_SWEEPS = 3
