"""Large work as many small problems: k-means, and cells of similar items. It knows no k."""
