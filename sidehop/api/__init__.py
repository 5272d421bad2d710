"""The classes and functions that `sidehop` exports."""
