"""The door: data is checked here once, and comes out as `Items`."""
