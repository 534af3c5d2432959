"""A reconstruction of the paper's GENES data from a list of gene interactions."""

import gzip
import re
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path
from torch import Tensor

HUBS = 330
HELP = "BioGRID interactions, two Entrez ids a line, plain or .gz; GENES is left out without it"


def genes(path: Path) -> Tensor:
    """Each gene's shortest-path distances to the 330 of highest degree, in a fixed shuffled order.

    Only the largest connected component is kept, so that every distance is finite.
    """
    ids, ends = np.unique(read_edges(path), return_inverse=True)
    first, second = ends.reshape(-1, 2).T.astype(np.int32)
    graph = coo_array((first != second, (first, second)), shape=(len(ids),) * 2)
    graph = (graph + graph.T).tocsr()
    graph.eliminate_zeros()
    components = connected_components(graph, directed=False)[1]
    largest = np.flatnonzero(components == np.bincount(components).argmax())
    graph = graph[largest][:, largest]
    hubs = np.argsort(-graph.sum(1), kind="stable")[:HUBS]
    distances = torch.tensor(shortest_path(graph, unweighted=True, indices=hubs).T).float()
    return distances[torch.randperm(len(distances), generator=torch.Generator().manual_seed(0))]


def read_edges(path: Path) -> np.ndarray:
    """(E, 2) ids. Headings may precede them, and tabs, commas, semicolons or spaces part them."""
    if not path.is_file():
        raise SystemExit(f"{path} is not a file. Pass --genes a list of interactions.")
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise SystemExit(f"{path} is not in UTF-8 ({error}). Save it in that encoding.") from None
    edges = []
    for number, line in enumerate(text.splitlines(), 1):
        fields = re.findall(r"""[^\s,;|"']+""", line)
        ids = [int(float(field)) for field in fields if _is_id(field)]
        is_heading = not edges and not any(map(_is_id, fields[:1] + fields[-1:]))
        if len(ids) == len(fields) == 2:
            edges.append(ids)
        elif fields and not is_heading and fields[0] != "#":
            raise SystemExit(
                f"{path}, line {number}: expected two integer ids, got {line!r}. "
                "Mend the line, or begin it with '# ' to skip it."
            )
    if not edges:
        raise SystemExit(f"{path} holds no interactions. Write two integer ids on each line.")
    return np.array(edges)


def _is_id(field: str) -> bool:
    # R writes the id 100000 as 1e+05, and spreadsheets may add a point.
    try:
        return float(field).is_integer()
    except ValueError:
        return False
