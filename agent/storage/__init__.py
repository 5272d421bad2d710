"""What the device keeps, and why. `retention.py` decides which segment is evicted."""
