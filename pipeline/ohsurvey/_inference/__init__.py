"""Noise, segments, the ladder and its two engines. Knows no files and no pools."""
