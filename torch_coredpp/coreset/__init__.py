"""A `CoreDPP`'s coreset: how it is fitted, drawn from and saved. Start at `build`."""
