"""Many emulations: policies compared, and grids of jobs with their workers and a journal to resume from."""
