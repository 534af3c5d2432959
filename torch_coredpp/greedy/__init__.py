"""One greedy loop over a batch of small problems, and the objectives that it serves."""
