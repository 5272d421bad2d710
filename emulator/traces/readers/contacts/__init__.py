"""The layouts in which contacts come."""
