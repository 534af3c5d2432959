"""Embeddings in files: a folder of .npy or Parquet shards, read as one array. Start at `shards`."""
