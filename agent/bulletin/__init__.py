"""What a device knows of the catalogue and the fleet when it cannot ask the coordinator."""
