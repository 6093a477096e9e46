"""Sightlines of plain noise, settled without a search or a sampler."""
