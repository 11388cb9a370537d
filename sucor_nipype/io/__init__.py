"""Files to arrays and back: scans, sidecars, records, and the formats of ITK and sdcflows."""
