"""The machinery of the BIDS-App: jobs, the engine, locks, resuming and the summary."""
