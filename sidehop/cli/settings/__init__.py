"""An agent's saved settings: their file, changing them, and noticing a limit that a restart has lost."""
