"""Whole jobs on scans, shared by the Python functions, the commands and the Nipype interfaces."""
