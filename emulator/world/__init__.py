"""The virtual world: time, radios, uplinks and disks."""
