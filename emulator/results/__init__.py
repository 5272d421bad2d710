"""What comes of a run: metrics, the event log and the report."""
