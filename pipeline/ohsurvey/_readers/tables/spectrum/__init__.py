"""The parts of a spectrum table: its columns' roles, its axis, its values and its properties."""
