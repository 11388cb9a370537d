"""Eddy currents, head motion and outlier slices in diffusion series."""
