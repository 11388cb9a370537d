"""What images say about their object: levels, noise, bias fields and masks."""
