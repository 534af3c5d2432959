"""How a coreset is built: seeding, assignment, local search, rebuilds and shards."""
