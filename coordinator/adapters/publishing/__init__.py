"""From a file, a folder or a URL to the catalogue. `publisher.py` leads through the rest."""
