"""The compiled inner loops of the inference. Their random numbers are numba's, per thread."""
