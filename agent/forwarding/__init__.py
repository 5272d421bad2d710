"""Copies that pass from device to device by a forwarding policy: the built-in one, or a user's."""
