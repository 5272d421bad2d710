"""Who seeds what, and who is chosen to relay."""
