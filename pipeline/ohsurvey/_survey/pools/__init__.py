"""The backends that run tasks."""
