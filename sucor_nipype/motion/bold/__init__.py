"""Head-motion correction of time series: BOLD, CBV and ASL."""
