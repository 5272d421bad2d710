"""What agents say to the coordinator, and to each other."""
