"""qjoin's annealer on the paper's polynomials, beside bit flips and dwave-samplers at equal time."""

import json
import math
import subprocess
import time
from dataclasses import dataclass
from statistics import fmean, geometric_mean
from typing import Any

import dimod
import psycopg
from dwave.samplers import SimulatedAnnealingSampler

from bench.output import pages
from harness import shapes
from harness.cluster import REPOSITORY, Session

FORMULATIONS = ["precise1", "precise2", "heuristic"]
SHAPES = ["chain", "cycle", "star", "tree", "clique"]
SIZES = [4, 5, 7, 10, 15, 30, 60]
GRAPHS = 3
SOLVERS = ["qjoin", "Bit flips", "dwave-samplers"]
EXAMPLE = ["--release", "--quiet", "--package=qjoin-core", "--example=polynomial_annealers"]
SWEEPS = 100
# The sampler's first runs give its share of valid ones. Its best run is decoded too.
MAX_DECODED = 32


@dataclass
class Outcome:
    valid_share: float
    # The least cost found over the exact minimum, or infinity if no run was valid.
    ratio: float


def exact_cost(session: Session, graph: str, formulation: str) -> float | None:
    """None past the formulation's size limit."""
    try:
        return float(
            session.value("SELECT cost FROM qjoin.solve(%s, 'exact', %s)", graph, formulation)
        )
    except psycopg.errors.ProgramLimitExceeded:
        return None


def in_process(graph: str, formulation: str) -> list[float]:
    command = ["cargo", "run", *EXAMPLE, formulation]
    return list(
        map(float, subprocess.check_output(command, input=graph, text=True, cwd=REPOSITORY).split())
    )


def outside(
    session: Session, graph: str, formulation: str, seconds: float
) -> tuple[float, float] | None:
    """The share of valid runs and the least cost, or None past the QUBO's size limit."""
    try:
        terms = session.rows(
            "SELECT variables, coefficient FROM qjoin.qubo(%s, %s)", graph, formulation
        )
    except psycopg.errors.ProgramLimitExceeded:
        return None
    qubo = {(names[0], names[-1]): value for names, value in terms if names}
    model = dimod.BinaryQuadraticModel.from_qubo(qubo)
    deadline: list[float] = []

    def is_over() -> bool:
        # The clock starts after the first run, so the sampler's set-up is not held against it.
        deadline.extend([] if deadline else [time.perf_counter() + seconds])
        return time.perf_counter() > deadline[0]

    reads = max(1, min(2000, 2_000_000 // len(model.variables)))
    samples: Any = SimulatedAnnealingSampler().sample(
        model, num_reads=reads, num_sweeps=SWEEPS, seed=0, interrupt_function=is_over
    )
    record, names = samples.record, list(samples.variables)
    best = int(record.energy.argmin())

    def cost(run: int) -> float:
        ones = {
            name: 1
            for name, bit in zip(names, record.sample[run], strict=True)
            if bit and name[0] == "x"
        }
        found = session.value(
            "SELECT cost FROM qjoin.decode(%s, %s, %s)", graph, json.dumps(ones), formulation
        )
        return math.inf if found is None else float(found)

    costs = [cost(run) for run in range(min(len(record), MAX_DECODED))]
    return fmean(each < math.inf for each in costs), min(cost(best), *costs)


def race(session: Session, graph: str, formulation: str, least: float) -> dict[str, Outcome]:
    seconds, *found = in_process(graph, formulation)
    pairs = [
        (found[0], found[1]),
        (found[2], found[3]),
        outside(session, graph, formulation, seconds),
    ]
    return {
        name: Outcome(pair[0], pair[1] / least)
        for name, pair in zip(SOLVERS, pairs, strict=True)
        if pair
    }


def cell(outcomes: list[Outcome]) -> str:
    if not outcomes:
        return ""
    ratios = [each.ratio for each in outcomes if each.ratio < math.inf]
    cost = f"{geometric_mean(ratios):.3f}" if ratios else "none"
    return f"{fmean(each.valid_share for each in outcomes):.0%}, {cost} ({len(ratios)}/{len(outcomes)})"


def measure(session: Session) -> tuple[str, pages.Series]:
    """The table by formulation, and each solver's share of valid runs by size."""
    results: list[tuple[str, int, dict[str, Outcome]]] = []
    for formulation in FORMULATIONS:
        for shape in SHAPES:
            for size in SIZES:
                graphs = [shapes.graph(shape, size, seed) for seed in range(GRAPHS)]
                minima = [(graph, exact_cost(session, graph, formulation)) for graph in graphs]
                races = [
                    race(session, graph, formulation, least) for graph, least in minima if least
                ]
                if not races:
                    break
                results += [(formulation, size, each) for each in races]
                cells = [cell([each[name] for each in races if name in each]) for name in SOLVERS]
                print(formulation, shape, size, *cells, sep=" | ", flush=True)

    rows = []
    for formulation in FORMULATIONS:
        own = [(size, each) for name, size, each in results if name == formulation]
        cells = [cell([each[name] for _, each in own if name in each]) for name in SOLVERS]
        rows.append([f"`{formulation}`", f"{own[0][0]}–{max(size for size, _ in own)}", *cells])
    series = {
        name: {
            size: fmean(shares)
            for size in SIZES
            if (
                shares := [
                    each[name].valid_share for _, at, each in results if at == size and name in each
                ]
            )
        }
        for name in SOLVERS
    }
    return pages.table(["Formulation", "Relations", *SOLVERS], rows), series
