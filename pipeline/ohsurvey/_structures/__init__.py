"""Clouds followed across the sky: from a catalogue of pixels to structures and their members."""
