"""Finding the clouds of one patch of the map, on plain arrays."""
