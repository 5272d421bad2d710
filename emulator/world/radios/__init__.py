"""Virtual Bluetooth and Wi-Fi, under the agents' real radio logic. `radio_world.py` wires the parts."""
