"""Discovery by Bluetooth beacons, and Wi-Fi on demand. `radio_stack.py` wires the parts.

This is logic only. It fills the agent's `Discovery` and `PeerLink` ports, and has ports of its own.
"""
