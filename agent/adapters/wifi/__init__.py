"""The real Wi-Fi: local networks and direct links."""
