"""The graph of dependencies, cut to what a picture can show."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

MOST_NODES = 48
MOST_EDGES = 150


def graph(partial_correlations: ArrayLike) -> dict[str, Any]:
    """The strongest edges, and an order of their channels around a circle in which neighbours are related."""
    matrix = np.nan_to_num(np.asarray(partial_correlations, float))
    first, second = np.nonzero(np.triu(matrix, 1))
    nodes = set(range(len(matrix))) if len(matrix) <= MOST_NODES else set()
    edges: list[tuple[int, int, float]] = []
    for k in np.argsort(-abs(matrix[first, second]), kind="stable"):
        pair = int(first[k]), int(second[k])
        if len(edges) == MOST_EDGES or len(nodes.union(pair)) > MOST_NODES:
            break
        nodes.update(pair)
        edges.append((*pair, round(float(matrix[pair]), 3)))
    order = np.array(sorted(nodes), int)
    if len(order) > 2:
        distance = squareform(1 - abs(matrix[np.ix_(order, order)]).clip(max=1), checks=False)
        order = order[leaves_list(linkage(distance, "average", optimal_ordering=True))]
    return {"nodes": order.tolist(), "edges": edges, "total": len(first)}
