"""The agent's own page, for the person with a laptop. The agent's process serves it, on loopback."""
