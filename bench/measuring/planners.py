"""The planners that are compared, and one measurement of each kind."""

import re
from dataclasses import dataclass
from statistics import median

import psycopg

from harness.cluster import Session, Settings

UNLIMITED = {"join_collapse_limit": 10_000, "from_collapse_limit": 10_000}
ON = {"qjoin.enabled": "on"}
PLANNERS: dict[str, Settings] = {
    "stock": {},
    "geqo": {**UNLIMITED, "geqo_threshold": 2},
    "exhaustive": {**UNLIMITED, "geqo": "off"},
    "qjoin": ON,
    "cout": {**ON, "qjoin.cost_model": "cout"},
    "bushy": {**ON, "qjoin.tree_shape": "bushy"},
    "one thread": {**ON, "qjoin.workers": 1},
}
# Planning is repeated for its median, but not past this total.
REPEAT_WITHIN_MS = 150
REPEATS = 7
RUN_TIMEOUT_MS = 10_000


@dataclass
class Measurement:
    cost: float
    planning_ms: float
    order: str | None = None
    energy: float | None = None
    memory_mb: float | None = None
    run_ms: float | None = None

    @property
    def total_ms(self) -> float | None:
        return None if self.run_ms is None else self.planning_ms + self.run_ms


def floor(order: str) -> Settings:
    return {**ON, "qjoin.force_order": order}


def find(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text)
    return match[1] if match else None


def plan(session: Session, query: str, settings: Settings) -> Measurement | None:
    """None if planning outlasts statement_timeout. Reads text, since JSON plans nest too deep."""
    times: list[float] = []
    with session.using(settings):
        try:
            while len(times) < REPEATS and sum(times) < REPEAT_WITHIN_MS:
                text = session.explain_text(query, "SUMMARY")
                times.append(float(find(r"Planning Time: (\S+)", text) or "nan"))
        except psycopg.errors.QueryCanceled:
            return None
    cost, energy = find(r"\.\.(\S+) rows", text), find(r"Energy: (\S+)", text)
    order = find(r"QJoin Order: (.*)", text)
    return Measurement(
        float(cost or "nan"), median(times), order, float(energy) if energy else None
    )


def run_ms(session: Session, query: str, settings: Settings) -> float:
    """The second of two runs. A run that times out counts as the timeout."""
    with session.using({**settings, "statement_timeout": RUN_TIMEOUT_MS}):
        try:
            runs = [session.explain_text(query, "ANALYZE, TIMING OFF") for _ in range(2)]
        except psycopg.errors.QueryCanceled:
            return RUN_TIMEOUT_MS
    return float(find(r"Execution Time: (\S+)", runs[1]) or "nan")


def memory_mb(conninfo: str, query: str, settings: Settings) -> float:
    """How far planning raises the peak resident memory of a new backend."""
    with Session(conninfo) as session:
        session.set(settings)
        # Parsing fills the catalog caches, which are not planning's to pay for.
        session.run(f"PREPARE parsed AS {query}")
        before = session.status("VmHWM")
        session.explain_text(query, "COSTS OFF")
        return (session.status("VmHWM") - before) / 1024
