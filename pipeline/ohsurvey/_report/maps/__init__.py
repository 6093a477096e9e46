"""FITS images on the sky grid of the cubes."""
