"""The refinement: field, motion and gain fitted together, from coarse to fine."""

from .dropout import extrapolate_into_dropout
from .multiresolution import coarse_fit, refined_fit
from .problem import Problem

__all__ = ["Problem", "coarse_fit", "extrapolate_into_dropout", "refined_fit"]
