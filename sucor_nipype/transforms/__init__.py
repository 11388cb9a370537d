"""What happened to a series in space, and the one resampler that undoes it."""
