"""The coreset: building the partition and its cores, and drawing from them in two stages."""
