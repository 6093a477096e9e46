"""From cubes to sightlines."""
