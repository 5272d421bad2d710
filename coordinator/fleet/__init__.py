"""Who is in the fleet: devices, invites and beacon keys."""
