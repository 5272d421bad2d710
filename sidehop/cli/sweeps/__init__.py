"""Many emulations: a grid of jobs, the workers that run them, and a journal to resume from."""
