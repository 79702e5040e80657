"""Measures every planner on every query of a group."""

import math
from dataclasses import dataclass
from statistics import geometric_mean

from bench.measuring import planners
from bench.measuring.planners import PLANNERS, Measurement
from bench.suites.causes import LOSS
from bench.workloads.groups import MAX_EXHAUSTIVE, Group
from harness.cluster import Session

EXHAUSTIVE_TIMEOUT = "20s"
QUERIES_FOR_MEMORY = 3
# These plan like qjoin, so running them would add nothing.
NOT_RUN = {"floor", "one thread"}


@dataclass
class Result:
    group: Group
    # For each query, the planners that finished.
    measurements: list[dict[str, Measurement]]

    def ratios(self, measure: str, planner: str, rival: str) -> list[float]:
        return ratios(self.measurements, measure, planner, rival)

    def values(self, measure: str, planner: str) -> list[float]:
        found = [getattr(each[planner], measure) for each in self.measurements if planner in each]
        return [value for value in found if value is not None]


def ratios(
    measurements: list[dict[str, Measurement]], measure: str, planner: str, rival: str
) -> list[float]:
    pairs = [
        (getattr(each[planner], measure), getattr(each[rival], measure))
        for each in measurements
        if planner in each and rival in each
    ]
    return [own / other for own, other in pairs if own and other]


def mean(values: list[float]) -> float:
    return geometric_mean(values) if values else math.nan


def winner(found: dict[str, Measurement]) -> str | None:
    """The cheaper of GEQO and exhaustive search, if qjoin loses to it."""
    rival = min(sorted(found.keys() & {"geqo", "exhaustive"}), key=lambda name: found[name].cost)
    return rival if found["qjoin"].cost > LOSS * found[rival].cost else None


def measure_query(
    session: Session, group: Group, query: str, with_memory: bool
) -> dict[str, Measurement]:
    warm_up = planners.plan(session, query, PLANNERS["qjoin"])
    assert warm_up and warm_up.order, f"qjoin did not plan {query}"
    contenders = {**PLANNERS, "floor": planners.floor(warm_up.order)}
    exhaustive = contenders.pop("exhaustive")
    if group.sizes.stop - 1 <= MAX_EXHAUSTIVE:
        contenders["exhaustive"] = {**exhaustive, "statement_timeout": EXHAUSTIVE_TIMEOUT}
    found = {}
    for name, settings in contenders.items():
        if measured := planners.plan(session, query, settings):
            found[name] = measured
            if with_memory and name != "one thread":
                measured.memory_mb = planners.memory_mb(
                    group.conninfo, query, {**group.settings, **settings}
                )
            if group.is_run and name not in NOT_RUN:
                measured.run_ms = planners.run_ms(session, query, settings)
    if rival := winner(found):
        for name in ("qjoin", rival):
            found[name].run_ms = found[name].run_ms or planners.run_ms(
                session, query, PLANNERS[name]
            )
    return found


def measure(group: Group) -> Result:
    result = Result(group, [])
    with Session(group.conninfo) as session:
        # This loads the library into a server that does not preload it.
        session.run("SELECT FROM qjoin.stats")
        # Compiling a plan with a huge estimated cost would take longer than running it.
        session.set({"jit": "off", **group.settings})
        for number, query in enumerate(group.queries):
            with_memory = group.is_local and number < QUERIES_FOR_MEMORY
            result.measurements.append(measure_query(session, group, query, with_memory))
            print(".", end="", flush=True)
    return result
