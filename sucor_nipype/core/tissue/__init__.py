"""What images say about their object: levels, noise, masks, likeness and averages."""
