"""Accuracy, speed and memory, beside the peers. `make bench` writes the tables in docs/."""
