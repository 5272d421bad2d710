"""Commands that bring content to a device."""
