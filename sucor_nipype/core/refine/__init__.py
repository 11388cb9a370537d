"""The refinement: field, motion and gain fitted together, from coarse to fine."""

from .driver import refined_fit, rough_fit
from .problem import Problem
from .voids import continued_into_voids

__all__ = ["Problem", "continued_into_voids", "refined_fit", "rough_fit"]
