"""Showing a correction: figures, pages and methods text."""
