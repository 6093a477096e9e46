"""The noise of a spectrum: its level along the band, and its correlation between channels."""
