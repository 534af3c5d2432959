"""`select`, `deduplicate` and `rerank`."""
