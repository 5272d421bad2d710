"""From `get` to a finished file. Begin with `subscriber.py`."""
