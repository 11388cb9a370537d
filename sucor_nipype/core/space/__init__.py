"""Images, grids, rigid motion, splines and separable maps."""
