"""The real disk: segments, requested files and the journal."""
