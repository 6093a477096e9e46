"""What is left out of a fit: one module for each kind of mask."""
