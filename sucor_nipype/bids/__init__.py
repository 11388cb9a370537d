"""Which scans form an estimate and which it corrects; the names and sidecars of derivatives."""
