"""Fieldmap-less correction: the field from one scan and an anatomical image."""
