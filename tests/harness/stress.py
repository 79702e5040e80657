"""Statements that keep one phase of qjoin busy for long, or take it to its limits."""

from dataclasses import dataclass

from harness import shapes
from harness.cluster import Settings


@dataclass
class Stress:
    sql: str
    settings: Settings


def planning(shape: str, size: int, **settings: object) -> Stress:
    named = {f"qjoin.{name}": value for name, value in settings.items()}
    return Stress(
        f"EXPLAIN {shapes.query(shape, size, commas=True)}", {"qjoin.enabled": "on", **named}
    )


def call(function: str, shape: str, size: int, arguments: str) -> Stress:
    graph = shapes.graph(shape, size)
    return Stress(f"SELECT count(*) FROM qjoin.{function}('{graph}', {arguments})", {})


# Each takes several hundred milliseconds or more. They need shapes.NODE_TABLE.
LONG = {
    "annealer": planning("tree", 100, effort=10, workers=1),
    "annealer on threads": planning("tree", 150, effort=10, workers=4),
    "exact solver": planning("star", 40, solver="exact"),
    "bushy splits": planning("chain", 120, tree_shape="bushy", solver="exact", effort=10),
    "starts": call("solve", "tree", 2000, "effort => 10"),
    "cross products": call("solve", "chain", 24, "'dp_cross'"),
    "polynomial annealer": call("solve", "star", 8, "'anneal', 'precise2', effort => 10"),
    "expansion and export": call("ising", "chain", 16, "'precise2'"),
}

# The most that an ordinary user's settings and arguments can ask for.
EXTREME = [
    planning("star", 100, solver="exact", effort=10, cost_model="cout"),
    planning("chain", 300, solver="greedy", tree_shape="bushy"),
    planning("star", 60, formulation="heuristic", beam_width=1000),
    planning("star", 7, formulation="precise1", solver="anneal"),
    planning("star", 10, formulation="precise2"),
    call("solve", "clique", 300, "'exact', effort => 1"),
    call("solve", "star", 2000, "'dp_cross', effort => 1"),
    call("solve", "chain", 2000, "'greedy', tree_shape => 'bushy'"),
    call("qaoa", "chain", 14, "'precise2'"),
]
