"""Spectrum tables, cubes, source lists and the catalogue. Units are settled here."""
