"""The published trees of 20 to 100 relations, under C_out without the final result's size."""

import json
import math
from collections.abc import Iterator
from typing import Any

from harness import data
from harness.cluster import Session
from harness.plans import Tree, reported_tree


def intermediate_sizes(graph: dict[str, Any], join_tree: str) -> float:
    """Recomputes a tree's C_out from the graph, leaving out the final result."""
    rows = {relation["name"]: relation["rows"] for relation in graph["relations"]}
    sizes: list[float] = []

    def join(tree: Tree) -> tuple[set[str], float]:
        if isinstance(tree, str):
            return {tree}, rows[tree]
        (left, left_rows), (right, right_rows) = map(join, tree)
        crossing: Iterator[float] = (
            edge["selectivity"]
            for edge in graph["joins"]
            if all({edge["left"], edge["right"]} & side for side in (left, right))
        )
        sizes.append(left_rows * math.prod(crossing) * right_rows)
        return left | right, sizes[-1]

    join(reported_tree(join_tree))
    return math.fsum(sizes[:-1])


def ratios(session: Session, solver: str, tree_shape: str, reference: str) -> list[float]:
    call = "SELECT join_tree FROM qjoin.solve(%s, solver => %s, tree_shape => %s)"
    found = []
    for tree in data.json_lines("trees.jsonl"):
        join_tree = session.value(call, json.dumps(tree["graph"]), solver, tree_shape)
        found.append(intermediate_sizes(tree["graph"], join_tree) / tree[reference])
    return found
