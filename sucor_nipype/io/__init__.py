"""Files to arrays and back: scans and their sidecars, and the formats of FSL, ITK and sdcflows."""
