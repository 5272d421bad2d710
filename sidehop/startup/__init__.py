"""Starting without a terminal: from boot as a systemd service, or at each login of one user."""
