"""Users' files, read into settled units."""
