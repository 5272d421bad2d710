"""Requests and reports that travel by hand: this device's own, and those that it carries."""
