"""Spectra and source lists."""
