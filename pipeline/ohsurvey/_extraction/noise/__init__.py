"""The noise of each channel, measured in the field around a sightline or given by the user."""
