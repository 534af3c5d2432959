"""What `select` maximises. Each file holds one objective."""
