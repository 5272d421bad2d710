"""Meeting peers: asking them, pulling from them, and serving them. Begin with `encounters.py`."""
