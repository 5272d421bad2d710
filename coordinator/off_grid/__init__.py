"""What the coordinator does for devices that cannot reach it."""
