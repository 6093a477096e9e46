"""Made-up clouds, spectra and cubes whose truth is known."""
