"""The files that requests write for their owner, and what they already hold."""
