"""Applying a field: resampling, restoration and placement."""
