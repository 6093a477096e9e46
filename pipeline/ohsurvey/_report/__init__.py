"""Plots, maps, exports and the HTML report."""
