"""The real world behind the ports: disk, SQLite, HTTPS and mDNS."""
