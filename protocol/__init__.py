"""What two machines must agree on: messages, manifests and identities. No I/O."""

__version__ = "0.2.0"
"""Of all of sidehop. It is stated here since a sweep's workers must agree on it."""
