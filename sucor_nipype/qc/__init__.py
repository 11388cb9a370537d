"""Judging a correction: measures, flags, figures and pages."""
