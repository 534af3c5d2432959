"""The true k-DPP at any N: a proposal from the cores, and one step that accepts or rejects it."""
