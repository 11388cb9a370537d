"""Applying a field: unwarping and least-squares restoration."""
