"""Large work as many small problems: clusters of similar items, and searches among them."""
