"""What is published, what is pushed, and what has been withdrawn."""
