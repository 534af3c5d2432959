"""The algorithms that maximise an objective. Start at `choice`."""
