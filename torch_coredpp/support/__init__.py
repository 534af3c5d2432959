"""What every layer shares: arguments, precision, randomness, memory and distances."""
