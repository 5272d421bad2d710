"""Files that researchers bring: contact traces, request logs and placements."""
