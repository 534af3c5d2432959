"""Reading and validating input, once. It comes out as `Items`, which the layers above trust."""
