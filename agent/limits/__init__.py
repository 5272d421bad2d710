"""The owner's limits: pauses, the battery floor and budgets."""
