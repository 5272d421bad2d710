"""Over the uplink: the coordinator and the origin."""
