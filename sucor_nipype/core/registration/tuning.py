"""The constants of rigid registration, with their reasons. Lengths are shares of the object."""

# The solver
TOLERANCE, MAX_STEPS = 0.005, 15
# Levenberg's term, as a share of the diagonal. It only keeps a blank direction from diverging.
DAMPING = 1e-5
# With less weight than this on the points, a step would follow a few of them anywhere.
MIN_OVERLAP = 0.02

# EPI to EPI
# Voxels across the object, from coarse to fine. A finer level only adds noise.
VOXELS_ACROSS = (14, 28, 56)
MAX_POINTS = 30_000
# In robust scales. Dropout and pile-up differ between scans, and are outliers.
OUTLIER_ONSET = 3

# EPI to an anatomical image
# Voxels across the object, points, and the bins of the joint histogram, from coarse to fine.
MI_LEVELS = ((40, 2_500, 14), (52, 7_000, 20), (72, 20_000, 32))
# Fine enough to show the skull.
ANATOMY_VOXELS = 120
MI_RELAXATION, MI_TOLERANCE, MI_STEPS = 4, 0.01, 30
# The scalp's outer edge would draw the brain's, so all but the last level see only thick tissue:
# where a Gaussian of this sigma lies mostly in tissue, and twice as far around that.
THICK_SIGMA = 1 / 60
# The histograms end here, in units of tissue.
BRIGHTEST = 1.8
# The global search. A head's outline still correlates half a step away, at this resolution.
SEARCH_VOXELS, SEARCH_STEP_DEGREES, SEARCH_DEGREES = 24, 18, 45
# No two scans of a person in a scanner differ by a larger rotation.
MAX_TURN_DEGREES = 80
# So many of its motions are tried beside the headers', and so many survive each level.
STARTS, SURVIVORS = 11, (4, 1, 1)
# A fit's peak is its information over that a tenth of the head away.
# Under this peak, the search goes on: from the headers to the global search, and from that to the
# finer levels and to hops of so many radians.
# Slabs that had slid astray in simulations reached 2.85.
CLEAR_PEAK, HOP = 3, 0.2
# Under this one, every start is also tried on the finest level alone, which is slow; and a pose
# needs the deep detail to confirm it. A BOLD scan with little contrast was 5 mm off at 2.05.
WEAK_PEAK = 2.4
# Fits that went far astray on real heads had at most 1.35.
MIN_PEAK = 1.5
# One image is mirrored if its mirror image shares this many times the information.
MIRRORED = 1.03

# EPI to what the anatomical image predicts. Lengths here are in mm, for a head of this diameter.
ADULT_MM = 175
# The voxels of the bias field and the head's outline; those of the brain's mask; and how far around
# the scan's brain the rest is kept.
HEAD_VOXEL, COARSE_VOXEL, MARGIN = 2.8, 2.0, 16
COIL_SIGMA = 18
# As shares of the brain's usual brightness.
DARKEST_CLASS, BRIGHTEST_CLASS, BRAIN_THRESHOLD, AIR_THRESHOLD = 0.1, 1.6, 0.5, 0.22
BRIGHTNESS_CLASSES, DEPTH_CLASSES = 7, 4
# Dark voxels are fluid or bone, by how much brain lies within each of these.
DEPTH_SIGMAS = 2.5, 6
# Under this share of tissue, the logarithm would follow the noise.
FAINT = 0.05
# The bias field is smoother than the first. Only what is finer than the second tells of
# displacement.
BIAS_SIGMA, DETAIL_SIGMA = 10, 2.5
MISFIT_ONSET, MISFIT_BLUR = 2.0, 0.8
# The rigid fit: voxels across the object, the longest stretch of a step, and the most steps.
PREDICTION_VOXELS, PREDICTION_RELAXATION, PREDICTION_STEPS = 40, 4, 20
# The deep detail confirms a pose if it fixes it to this share of its resolution. True poses had
# 0.05 to 0.11, and those that were 3 mm or more off had 0.12 and over.
CONFIRMED_ERROR = 0.115

# EPI to EPI of another contrast
# The regression's own smoothing, as a share of the caller's: more blurs away the sulci that the two
# contrasts share. It keeps this share of the radius from the brain's edge.
CONTRAST_SMOOTHING, CONTRAST_DEPTH = 0.6, 0.1
# The variance as a multiple of what the cells' scatter implies; and the likely size of an
# offset, in smoothings.
CONTRAST_DISPERSION, CONTRAST_REACH = 1.5, 3.0
# Its least error, as a share of the smoothing.
CONTRAST_ERROR = 0.05
COARSE_CONTRAST_STEPS, CONTRAST_STEPS = 16, 8
# In smoothings: the longest step that is taken, and one so short that it is the last.
CONTRAST_LONGEST, CONTRAST_SETTLED = 1.0, 0.05

# A field's reference to a scan
ROUNDS = 3
# A fit that the headers match this closely changes nothing, so there is nothing to report.
TIE = 0.002
# Under this correlation the contrasts differ, as in VASO, and it can lead a fit far astray.
LIKE_CONTRAST = 0.5
# So mutual information must not fall by more than a tenth or, for unlike contrasts, must rise.
MIN_INFORMATION = {True: 0.9, False: 1.2}
# The stated field is overruled if its negative, or none, correlates better by this much. A raw
# gradient echo gains as little as 0.01 from its field, and loses 0.07 from a second one.
DECISIVE = 0.025
# A change of shim is fitted in so many rounds, and kept if its terms are this many standard errors.
SHIM_ROUNDS, SHIM_Z = 4, 1.0
# The slope of the displacement at which a voxel counts a quarter in that fit.
SHIM_STEEP = 0.2
# A field map's errors mimic a change of shim of up to this share of its own spread.
SHIM_FLOOR = 0.12
# About 0.5 mm. A position that is known is not given up for less.
NEGLIGIBLE_DISPLACEMENT = 0.003

# About 2 mm. A fit that ends so near its start bears it out, whichever correlates better.
CONFIRMING_DISPLACEMENT = 0.012

# Averaging, in terms of 1 - correlation, at a resolution where noise hardly counts.
# Real repeats are under 0.002 apart, and real opposite polarities over 0.05.
ALWAYS_ALIKE, NEVER_ALIKE, OUTLIER_FACTOR = 0.01, 0.035, 5
# Distortion does not rotate with the head, so a volume that rotated further cannot be averaged in.
MAX_ROTATION_DEGREES = 4
