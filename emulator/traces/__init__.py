"""Contact traces: read, generated, described and written."""
