"""One module for each group of commands. Each parses options, calls one part, and prints."""
