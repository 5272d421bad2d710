"""The real world behind the ports: disk, HTTPS, mDNS, Bluetooth and Wi-Fi. `run.py` wires them."""
