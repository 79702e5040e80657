"""What a user waits for a query, planning plus execution, with qjoin and with stock PostgreSQL."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg

from bench.compare import mean
from harness.cluster import Session, Settings

LIMIT_MS = 5000
# A smaller difference is neither a loss nor a win.
NOTICEABLE_MS = 20
# A run that takes longer is not repeated unless it is a loss: a cold cache matters little to it.
QUICK_MS = 100
LOSS_REPEATS = 2
HEADER = ["Queries", "Plans differ", "Mean", "Worst"]
HEADER += [f"{factor}× {way}" for way in ("slower", "faster") for factor in (2, 10)]


@dataclass
class Wait:
    name: str
    own_ms: float
    stock_ms: float

    @property
    def ratio(self) -> float:
        return self.own_ms / self.stock_ms

    def is_slower(self, factor: float) -> bool:
        return self.ratio >= factor and self.own_ms - self.stock_ms > NOTICEABLE_MS

    def is_faster(self, factor: float) -> bool:
        return self.ratio <= 1 / factor and self.stock_ms - self.own_ms > NOTICEABLE_MS


@dataclass
class Workload:
    queries: int
    # For the queries whose plans differ.
    waits: list[Wait]

    def cells(self) -> list[object]:
        ratios = [wait.ratio for wait in self.waits]
        return [
            self.queries,
            len(self.waits),
            mean(ratios),
            max(ratios, default=math.nan),
            *(sum(wait.is_slower(factor) for wait in self.waits) for factor in (2, 10)),
            *(sum(wait.is_faster(factor) for wait in self.waits) for factor in (2, 10)),
        ]


@dataclass
class Rivals:
    own: Session
    stock: Session
    limit_ms: float

    def plans_differ(self, query: str) -> bool:
        def shape(session: Session) -> str:
            try:
                return session.explain_text(query, "COSTS OFF").partition("QJoin")[0].strip()
            except psycopg.errors.QueryCanceled:
                return f"no plan in session {session.pid}"

        return shape(self.own) != shape(self.stock)

    def once(self, session: Session, query: str) -> float:
        """A run that passes the limit counts as the limit."""
        try:
            text = session.explain_text(query, "ANALYZE, TIMING OFF")
        except psycopg.errors.QueryCanceled:
            return self.limit_ms
        return sum(map(float, re.findall(r"^(?:Planning|Execution) Time: (\S+)", text, re.M)))

    def warm(self, session: Session, query: str) -> float:
        first = self.once(session, query)
        return min(first, self.once(session, query)) if first < QUICK_MS else first

    def race(self, name: str, query: str) -> Wait:
        wait = Wait(name, self.warm(self.own, query), self.warm(self.stock, query))
        for _ in range(LOSS_REPEATS):
            if wait.is_slower(2):
                wait.own_ms = min(wait.own_ms, self.once(self.own, query))
                wait.stock_ms = min(wait.stock_ms, self.once(self.stock, query))
        return wait

    def measure(self, queries: Mapping[str, str]) -> Workload:
        differing = (name for name, query in queries.items() if self.plans_differ(query))
        return Workload(len(queries), [self.race(name, queries[name]) for name in differing])


@contextmanager
def rivals(
    conninfo: str, limit_ms: int = LIMIT_MS, settings: Settings | None = None
) -> Iterator[Rivals]:
    shared = {"statement_timeout": limit_ms, **(settings or {})}
    with Session(conninfo) as own, Session(conninfo) as stock:
        own.set({**shared, "qjoin.enabled": "on"})
        stock.set(shared)
        yield Rivals(own, stock, limit_ms)
