"""The model, its likelihood and its prior, compiled."""
