"""From options and settings files to the values that the lower layers take."""
