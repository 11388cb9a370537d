"""The numerics: arrays in, arrays out. No paths and no BIDS keys."""
