"""`DiversePool` and `DiverseTopK`."""
