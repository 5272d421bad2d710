"""Building this device's Bluetooth beacon, and hearing those of its peers."""
