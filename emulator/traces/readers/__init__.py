"""Files that researchers bring: contact traces, request logs, placements and demand."""
