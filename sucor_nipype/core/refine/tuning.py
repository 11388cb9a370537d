"""Every tuned constant of the refinement, with its reason.

They were chosen on cases of `sucor_nipype.demo.cases` (not the benchmarks' seeds) and on the
reference cases. Lengths are shares of the object's size and intensities of its tissue level, so one
set serves a rat and an adult.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    """A level of the pyramid, and the work done on it.

    ``voxels`` and ``nodes`` count those across the object. The first ``motion_steps`` of its
    Gauss-Newton ``steps`` also fit the motion, each by at most ``iterations`` of conjugate
    gradients. On a ``rough`` stage, motion and shading are almost free. The prior's stiffness is
    divided by ``softness``, which lets an early stage reach what a stiff one would take for misfit.
    """

    voxels: float
    nodes: float
    steps: int
    motion_steps: int
    iterations: int
    rough: bool = False
    softness: float = 1


class Mode(NamedTuple):
    """The prior's ``stiffness``, and the least spreads allowed for a loss and for rough shading.

    A large Laplacian softens the prior, as it marks a source of the field. Deep in tissue it is
    more often the kink of a fold, and there the share ``harmonic`` of the softening is withheld.

    A neighbourhood that misfits by ``outlier_onset`` spreads has half the weight. Misfits are not
    independent, so against the prior on motion the whole image counts as ``motion_samples``.
    """

    stiffness: float
    loss: float
    shading: float
    harmonic: float
    outlier_onset: float
    motion_samples: float
    probing: bool = False


# The pyramid

PROBING_STAGES = (
    Stage(16, 10, 5, 5, 6, rough=True),
    Stage(28, 20, 4, 4, 8, rough=True),
    Stage(40, 28, 3, 3, 8, rough=True),
)
ROUGH_CONSERVING = Stage(28, 16, 3, 3, 8, rough=True)
# A finer last stage costs in proportion, and leaves the error where it is: at the folds.
FINE_STAGES = (
    Stage(42, 32, 3, 2, 10, softness=5),
    Stage(58, 44, 3, 0, 12, softness=1.5),
    Stage(80, 58, 2, 0, 12),
)
# A small scan is at its own resolution by the second stage, which then saves nothing over the last.
SMALL_SCAN_STAGES = (FINE_STAGES[0], Stage(58, 44, 1, 0, 14, softness=5), Stage(80, 58, 2, 0, 14))
# A turn of over this many radians trades against the field's slopes, and is fitted to the end.
LARGE_TURN = 0.02
TURNED_STAGES = (FINE_STAGES[0], Stage(58, 44, 3, 3, 16, softness=1.5), Stage(80, 58, 3, 3, 16))
# The field shows only along PE, so that axis gets finer voxels and a wider margin of air.
PE_REFINEMENT = 1.25
PE_MARGIN, MARGIN = 0.08, 0.025
# A slab or a tube may spend on finer voxels what it saves by being thin, up to this factor.
MOST_THINNESS = 4
# Interpolation smooths noise most at half a voxel, which would draw shifts there. A blur along PE
# evens that out. It grows between these two widths, in voxels, as the noise floor does.
PE_BLURS, NOISE_FLOORS = (0.41, 0.58), (0.03, 0.08)
# In new voxels. Summing between faces already smooths, and more would blur the scalp into air.
# Rough stages want the blur, as it lets them see further.
ANTIALIAS, ROUGH_ANTIALIAS = 0.15, 0.45

# The choice of model

# The probe's gain is free, so that shapes alone move its field.
PROBING = Mode(60, 3, 3, harmonic=0.9, outlier_onset=2.5, motion_samples=80, probing=True)
CONSERVING = Mode(132, 0.002, 0.3, harmonic=0.995, outlier_onset=3.1, motion_samples=65)
# A turn changes the field and the shading a little, so the model fits less well.
TURNED = CONSERVING._replace(stiffness=190, loss=0.006, outlier_onset=1.4)
# For a field that the probe could not reach.
PLIANT = CONSERVING._replace(stiffness=3)
# Where signal is lost the model fits less well, so its misfits are believed less.
LOSING = Mode(40, 0.04, 0.3, harmonic=0.9, outlier_onset=1.5, motion_samples=25)
# Transport explains a loss by moving its whole column, so the probe takes only its broad shape.
START_BLUR = 0.15
# A probe whose scans are less alike than this is tried again, from other starts.
LEAST_LIKENESS = 0.6
# A pliant field can force unlike scans together, so it is a last resort, and must match closely.
NO_LIKENESS, CLOSE_LIKENESS = 0.3, 0.8
# The exponent is read from the gain, which means nothing until the shapes have had some steps.
EXPONENT_WAIT = 3
SETTLED_EXPONENT = 0.12
# Spin echoes settle under 0.3, and gradient echoes over 0.4.
LEAST_EXPONENT = 0.33
# A scan distorted less than this share of the most distorted one is of another sequence.
UNDISTORTED_SHARE = 0.25

# The data

# Without a floor, noiseless scans would switch the prior off.
LEAST_SPREAD = 0.005
# Correction multiplies the noise where it undoes a stretch, and the model fails near a fold.
PILE_UP_DISTRUST = 0.06
# Scans along different axes ring and blur differently, so their comparison weighs less.
CROSSED_SHARE = 0.1

# The prior on the field

UNITS_PER_OBJECT = 45
BENDING_SHARE = 0.38
# Sources lie in air and bone, so the Laplacian is held less there.
AIR_SHARE = 0.25
EDGE_SHARE = 0.5
# A Laplacian this many times the usual one is a source, and softens the prior around it.
TAIL_ONSET = 1.25
TAIL_BLUR = 0.8
LEAST_CURVATURE = 0.003
# The Jacobian under which folding is resisted.
FOLD_ONSET = 0.12
FOLD_STIFFNESS = 5000.0

# The prior on the gain

# In voxels. Finer tents take up the very detail that shows the displacement.
GAIN_SPACING = 2.5
GAIN_STIFFNESS = 1.0
GAIN_REACH = 1.5
# Even a spin echo throws some of the object's rim out of sight, which would shift whole columns.
RIM_LOSS = 0.125
# Softer, a false shading along PE trades against a shift of a small object.
SHADING_STIFFNESS = 400.0
CONTRAST_STIFFNESS = 0.01

# The prior on motion, in radians or radii of the object

# A rough stage assumes a wider prior. Wider still, a round object gets a false pitch.
MOTION_FLOOR, ROUGH_MOTION = 0.001, 0.014
# Beyond this, a motion is not in doubt, and the prior lets go of it.
CLEAR_MOTION = 0.01
# A head seldom turns about one axis alone, so a turn lends this share of its freedom to the rest.
SHARED_MOTION = 0.3

# The solver

# In voxels of the level: the reach of the linear model, and the mean steps that end a level or
# count as convergence.
LONGEST_STEP = 1.5
SETTLED_STEP = 0.005
CONVERGED_STEP = 0.1
# Conjugate gradients stop at this share of their first residual.
TOLERANCE = 0.1
# The field in air is smooth, so only this share of the modes on each axis is solved for there.
AIR_MODES = 0.38
LEAST_MODES = 16
# Keeps the preconditioner from amplifying modes that neither the data nor the prior see.
MEMBRANE_SHARE = 1e-3
# On fewer nodes, waking a thread costs more than it saves.
LEAST_THREADED_NODES = 170_000
