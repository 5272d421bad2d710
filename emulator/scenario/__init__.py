"""What to emulate, and the inputs that every policy gets from it."""
