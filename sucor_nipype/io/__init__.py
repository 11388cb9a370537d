"""Files to arrays and back: scans and their sidecars, records, and the formats of ITK and sdcflows."""
