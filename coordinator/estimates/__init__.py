"""What policies go by: demand, contact rates, and who holds what."""
