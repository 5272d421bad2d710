"""Commands that need no fleet: the demo, the emulator and the model."""
