"""What the organiser sees: status, history, trials and exports."""
