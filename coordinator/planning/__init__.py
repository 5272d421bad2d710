"""The storage problem and its solvers: pure functions on numpy."""
