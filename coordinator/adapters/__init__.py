"""The coordinator on a real machine: its keys, its files and its HTTPS server."""
