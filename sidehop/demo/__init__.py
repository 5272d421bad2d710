"""The demo: real processes on loopback, brought in and out of range of each other."""
