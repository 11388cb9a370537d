"""Rigid registration, and its uses: averaging, and coregistration of fields and T1w images."""
