"""Finding, calling and answering peers on a real network."""
