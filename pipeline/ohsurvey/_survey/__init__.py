"""Plan, extract, fit, resume and merge, on any backend."""
