"""New catalogues from finished ones: corrected by a file of edits, or combined."""
