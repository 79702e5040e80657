"""python -m bench.suites.paper: repeats the paper's evaluation, and rewrites its table and plot."""

import json
import math
from collections import defaultdict
from typing import Any

import psycopg

from bench.output import pages
from bench.suites import annealers, trees
from harness import data, shapes
from harness.cluster import Session, temporary_cluster

GRAPHS = 20
SMALL, LARGE = [3, 4, 5, 6, 7], [10, 15, 20, 30, 40, 50, 60]
SIZES = {
    "clique": [*SMALL, 10, 15],
    "chain": SMALL + LARGE,
    "cycle": SMALL + LARGE,
    "star": SMALL + LARGE,
    "tree": SMALL + LARGE,
}
MAX_CROSS_PRODUCTS = 15
# Each method's solver and formulation.
METHODS = {
    "dp_cross": ("dp_cross", "auto"),
    "dp": ("dp", "auto"),
    "greedy": ("greedy", "auto"),
    "precise1": ("exact", "precise1"),
    "precise2": ("exact", "precise2"),
    "heuristic": ("exact", "heuristic"),
}
Graph = dict[str, Any]


def graphs(shape: str, size: int) -> list[Graph]:
    """The paper's own graphs where they are published, and others of the same kind elsewhere."""
    for line in data.json_lines("paper-graphs.jsonl"):
        if (line["shape"], line["relations"]) == (shape, size):
            return list(line["graphs"])
    return [json.loads(shapes.graph(shape, size, seed)) for seed in range(GRAPHS)]


def solve_all(
    session: Session, cases: list[Graph], solver: str, formulation: str
) -> list[dict[str, Any]]:
    """Empty if any graph is past the method's limit."""
    solutions = []
    for graph in cases:
        try:
            solution = session.record(
                "SELECT * FROM qjoin.solve(%s, %s, %s)", json.dumps(graph), solver, formulation
            )
        except psycopg.errors.ProgramLimitExceeded:
            return []
        if solution["solver"] != solver:
            return []
        solutions.append(solution)
    return solutions


def sums(session: Session, cases: list[Graph], size: int) -> dict[str, tuple[float, float]]:
    """For each method within its limit, the summed cost with and without the results' sizes."""
    found = {}
    for name, (solver, formulation) in METHODS.items():
        is_tried = name != "dp_cross" or size <= MAX_CROSS_PRODUCTS
        if is_tried and (solutions := solve_all(session, cases, solver, formulation)):
            inner = (
                trees.intermediate_sizes(graph, each["join_tree"])
                for graph, each in zip(cases, solutions, strict=True)
            )
            found[name] = (math.fsum(each["cost"] for each in solutions), math.fsum(inner))
    return found


def costs(session: Session) -> tuple[str, str]:
    """A table of each shape's worst size for each method, and one of every size."""
    methods = list(METHODS)[1:]
    rows = []
    worst: dict[str, dict[str, tuple[float, int]]] = defaultdict(dict)
    for shape, size in [(shape, size) for shape, sizes in SIZES.items() for size in sizes]:
        found = sums(session, graphs(shape, size), size)
        reference = next(iter(found))
        ratios = {
            name: [own / best for own, best in zip(pair, found[reference], strict=True)]
            for name, pair in found.items()
        }
        cells = [
            "{:.4f} / {:.3f}".format(*ratios[name]) if name in ratios else "" for name in methods
        ]
        rows.append([shape, size, reference, *cells])
        for name in found if "dp" in found else []:
            so_far, _ = worst[shape].get(name, (0, 0))
            worst[shape][name] = (max(so_far, found[name][1] / found["dp"][1]), size)
    summary = [
        [shape, *("{:.3f} (to {})".format(*by_method[name]) for name in methods[1:])]
        for shape, by_method in worst.items()
    ]
    return (
        pages.table(["Shape", *(f"`{name}`" for name in methods[1:])], summary),
        pages.table(["Shape", "Relations", "Against", *methods], rows),
    )


def main() -> None:
    with temporary_cluster() as cluster, cluster.connect() as session:
        session.run("CREATE EXTENSION qjoin")
        summary, by_size = costs(session)
        annealed, valid_shares = annealers.measure(session)
    sections = {"costs": summary, "annealers": annealed}
    pages.show({"costs by size": by_size, **sections})
    pages.publish(pages.DOCS / "paper-results.md", sections)
    panels = {"Share of annealing runs that end valid": valid_shares}
    pages.plot(pages.DOCS / "paper-results.png", panels, "Relations", "linear")


if __name__ == "__main__":
    main()
