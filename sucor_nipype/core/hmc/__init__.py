"""Head-motion correction: a quick screen, exact estimates, and resampling."""
