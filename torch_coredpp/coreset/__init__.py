"""A coreset: a partition of the items into M parts, and a core that stands for each part.

`fit` leads a fit from the input to the tables of `draws`. `buffers` and `state` keep and save them.
"""
