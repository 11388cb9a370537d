"""The ``refined`` method: Gauss-Newton on the forward model, with motion and gain."""

from .driver import Refinement, refine

__all__ = ["Refinement", "refine"]
