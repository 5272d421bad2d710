"""The organiser's dashboard, with the health and metrics routes. It only reads."""
