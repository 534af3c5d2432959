"""A coreset: a partition of the items into M parts, and a core that stands for each part.

`fit` leads a fit. The paper's Algorithm 2, which improves the parts, is at the top of `search`, and
its Algorithm 1, the draw, is `Coreset.draw` in `draws`. `buffers` and `state` keep and save it all.
"""
