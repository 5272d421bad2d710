"""Telling from beacons when a bulletin or a letter is worth a Wi-Fi link, and raising it."""
