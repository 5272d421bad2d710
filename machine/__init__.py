"""What both the agent and the coordinator need from the machine: time, files, SQLite, TLS and HTTP."""
