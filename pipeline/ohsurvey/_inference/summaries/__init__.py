"""After the ladder: from posterior draws to the numbers and flags of a catalogue."""
