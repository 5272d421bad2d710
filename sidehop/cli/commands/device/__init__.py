"""Commands that run a device's agent, and look after it."""
