"""Simulations, and the experiments that test the inference against them."""
