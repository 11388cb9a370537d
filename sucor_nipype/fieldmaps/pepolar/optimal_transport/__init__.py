"""The paper's method, in the paper's order: `transport`, `noise`, `bending`."""

from .method import transport_field, transportable_pairs

__all__ = ["transport_field", "transportable_pairs"]
