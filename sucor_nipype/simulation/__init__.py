"""A simulated head and scanner. They share no code with the corrector, so they can test it."""
