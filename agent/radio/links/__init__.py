"""Raising a Wi-Fi link to a peer whose beacon is heard."""
