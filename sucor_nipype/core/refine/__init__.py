"""The refinement: field, motion and gain fitted together, from coarse to fine."""

from .driver import refined_fit, rough_fit
from .problem import Problem

__all__ = ["Problem", "refined_fit", "rough_fit"]
