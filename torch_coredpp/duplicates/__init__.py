"""Near copies: `matching` finds them, `deduplication` drops them, `splitting` groups them."""
