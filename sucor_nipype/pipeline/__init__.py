"""The one path from scan to result: `runs` loads, then `fit`, `resample` and `write`."""
