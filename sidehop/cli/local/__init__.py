"""How a command reaches the agent or coordinator that runs on this machine."""
