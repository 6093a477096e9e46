"""The collapsed sampler's inner loops, each over eight draws at once."""
