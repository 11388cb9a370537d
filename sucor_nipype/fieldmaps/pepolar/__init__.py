"""Fields from reversed phase encoding. `optimal_transport` is the paper's method."""
