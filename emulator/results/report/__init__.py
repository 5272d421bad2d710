"""A self-contained HTML page of charts about some runs."""
