"""What every layer shares: arguments, precision, randomness, memory, distances and ranks."""
