"""An anatomical image: its alignment to a scan, its tissues, and the field of its air."""
