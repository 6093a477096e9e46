"""Finding the modes of a rung, and sampling its posterior and evidence."""
