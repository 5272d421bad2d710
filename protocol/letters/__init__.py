"""Letters: what a device without an uplink signs, for others to carry."""
