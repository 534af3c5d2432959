"""The batch samplers: what they gain, and what they cost."""
