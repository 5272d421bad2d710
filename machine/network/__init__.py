"""Sockets, TLS and HTTP."""
