"""The layouts in which positions come."""
