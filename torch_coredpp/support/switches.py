"""Every size at which `select`, `nearest_picks` or `deduplicate` changes its path.

A path decides which pairs of items are looked at, and never what is meant. The tests shrink this
table, so that every path runs on a few hundred rows against brute force. The manual repeats it.
"""

from dataclasses import dataclass


@dataclass
class Switches:
    """*Work* counts multiplications. Each limit on work is a few seconds of two CPU cores."""

    # The plain loop may hold this much.
    plain_bytes: int = 1 << 30

    # Facility location is exact up to this many candidates × targets: 1 GiB in float32.
    facility_location_pairs: int = 1 << 28
    # In a stream's windows it is exact up to this many items. At twice as many, clusters take
    # about half the time.
    quick_exact_items: int = 2048
    # k-center is exact up to this N × k × (d + 32). The 32 stands for the handling of a pair.
    # There it takes a few seconds, and under twice what clusters take.
    k_center_work: int = 3 << 36
    # The greedy determinant is exact up to this N × t × (t + 2 d), where t = k + given.
    logdet_work: float = 1.5e11
    # "sample" decomposes the whole kernel of this many items, and of 4 k up to `whole_items`.
    sample_items: int = 1024
    whole_items: int = 4096
    # On more items it refines a draw from a coreset, up to this k.
    sample_picks: int = 512
    # Beyond this k that takes a while, and grows as k². Clusters grow as N, and so take over where
    # k² is more than so many times N, at which they are twice as quick.
    quick_sample_picks: int = 256
    sample_pairs_per_item: int = 12
    # Below this work, an exact path runs in float64 whatever the data.
    float64_work: float = 1e9
    # Ranks gather a problem of this many rows, since one process is then the quicker.
    gathered_rows: int = 1 << 14

    # Large clusters lose less at their borders, and cost more. Their largest size keeps
    # N × size near `cluster_pairs`, within these limits.
    cluster_pairs: int = 1 << 26
    cluster_sizes: tuple[int, int] = (384, 768)
    # The least number of picks that the second round chooses among, if there are enough items.
    shortlist_items: int = 4096
    # Up to this many items, facility location always chooses across the clusters' borders, which
    # takes a few times as long. Beyond, it does so only if neighbours lie in every direction.
    border_items: int = 1 << 16
    # To look across them, each item probes an inverted file whose clusters have about this size.
    graph_cluster: int = 256

    # Beyond this many small classes, they are solved side by side as a padded batch.
    few_classes: int = 32
    small_class: int = 2048
    # Up to this sum of picks × size², facility location is exact in those classes too.
    class_work: int = 1 << 32

    # A search compares every pair up to this pairs × (d + 32), or if one side has so few rows.
    search_work: int = 1 << 37
    search_rows: int = 4096
    # Beyond that, `nearest_picks` and the like look in this many clusters for each item.
    search_probes: int = 8
    # On an accelerator an inverted file has so few clusters that a tile holds this many pairs.
    device_tile_pairs: int = 1 << 23
    # `deduplicate` compares every pair up to this many, or on a GPU 16 times as many.
    duplicate_pairs: int = 1 << 28


SWITCHES = Switches()
