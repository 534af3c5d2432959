"""The algorithms that maximise an objective. Start at `exact`, or at `greedi`."""
