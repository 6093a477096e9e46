"""Tables for the terminal and for other programs."""
