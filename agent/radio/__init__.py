"""Discovery by Bluetooth beacons, and Wi-Fi on demand. `radios.py` wires the parts.

This is logic only. It fills the agent's `Discovery` and `PeerLink` ports, and has ports of its own.
"""
