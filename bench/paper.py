"""python -m bench.paper: repeats the paper's evaluation, and rewrites its table and plot."""

import json
import math
from collections import defaultdict
from typing import Any

import psycopg

from bench import pages, trees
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
MAX_ANNEALED = 10
# Each method's solver and formulation.
METHODS = {
    "dp_cross": ("dp_cross", "auto"),
    "dp": ("dp", "auto"),
    "greedy": ("greedy", "auto"),
    "precise1": ("exact", "precise1"),
    "precise2": ("exact", "precise2"),
    "heuristic": ("exact", "heuristic"),
}
FORMULATIONS = ["precise1", "precise2", "heuristic"]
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


def valid_share(session: Session, cases: list[Graph], formulation: str) -> float:
    solutions = solve_all(session, cases, "anneal", formulation)
    return sum(each["valid_share"] for each in solutions) / GRAPHS if solutions else math.nan


def main() -> None:
    cost_rows, valid_rows = [], []
    heuristic: dict[str, dict[int, float]] = defaultdict(dict)
    valid: dict[str, dict[int, float]] = defaultdict(dict)
    with temporary_cluster() as cluster, cluster.connect() as session:
        session.run("CREATE EXTENSION qjoin")
        for shape, size in [(shape, size) for shape, sizes in SIZES.items() for size in sizes]:
            print(shape, size, flush=True)
            cases = graphs(shape, size)
            found = sums(session, cases, size)
            reference = next(iter(found))
            ratios = {
                name: [own / best for own, best in zip(pair, found[reference], strict=True)]
                for name, pair in found.items()
            }
            cells = [
                "{:.4f} / {:.3f}".format(*ratios[name]) if name in ratios else ""
                for name in list(METHODS)[1:]
            ]
            cost_rows.append([shape, size, reference, *cells])
            heuristic[shape][size] = found["heuristic"][1] / found["greedy"][1]
            if size <= MAX_ANNEALED:
                shares = [valid_share(session, cases, formulation) for formulation in FORMULATIONS]
                valid_rows.append(
                    [
                        shape,
                        size,
                        *("" if math.isnan(share) else f"{share:.0%}" for share in shares),
                    ]
                )
                valid[shape][size] = shares[1]
    sections = {
        "costs": pages.table(["Shape", "Relations", "Against", *list(METHODS)[1:]], cost_rows),
        "valid": pages.table(["Shape", "Relations", *FORMULATIONS], valid_rows),
    }
    print(*sections.values(), sep="\n\n")
    pages.publish(pages.DOCS / "paper-results.md", sections)
    panels = {
        "Heuristic / greedy, without the result's size": heuristic,
        "Share of valid annealing runs, precise2": valid,
    }
    pages.plot(pages.DOCS / "paper-results.png", panels, "Relations", "linear")


if __name__ == "__main__":
    main()
