"""What is published, and what has been withdrawn."""
