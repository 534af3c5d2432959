"""What a module holds in its buffers, and how it is saved and loaded."""
