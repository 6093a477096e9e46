"""FITS cubes and images: axes, beams, sky and pixels."""
