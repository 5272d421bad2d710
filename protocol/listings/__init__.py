"""Naming many files and segments in a few bytes: pages of manifests, ranges in them, and signed listings."""
