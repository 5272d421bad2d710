"""Logs of requests as they come, from web servers, caches, ratings and The ONE, and their fit to a trace."""
