"""Before the ladder: noise, masks, baselines, and where to cut."""
