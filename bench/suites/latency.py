"""How fast qjoin lets go when told to, and what it costs when switched off."""

import contextlib
import threading
import time
from statistics import median

import psycopg

from harness import shapes, stress
from harness.cluster import Session, temporary_cluster

DELAYS_MS = [40, 70, 110, 160, 220, 290]
REFUSALS = [
    stress.call("hubo", "clique", 12, "'precise1'"),
    stress.call("hubo", "star", 60, "'precise2'"),
    stress.call("hubo", "chain", 500, "'precise2'"),
    stress.call("qubo", "star", 60, "'heuristic', 'minimum_selection'"),
]


def failing_ms(session: Session, sql: str) -> float | None:
    """How long a statement took to fail, or None if it succeeded."""
    started = time.perf_counter()
    with contextlib.suppress(psycopg.OperationalError):
        session.run(sql)
        return None
    return (time.perf_counter() - started) * 1000


def overshoot_ms(conninfo: str, case: stress.Stress, way: str, delay: int) -> float | None:
    with Session(conninfo) as session, Session(conninfo) as admin:
        session.set({**case.settings, "statement_timeout": delay if way == "timeout" else 0})
        signal = "SELECT" if way == "timeout" else f"SELECT pg_{way}_backend({session.pid})"
        timer = threading.Timer(delay / 1000, admin.run, [signal])
        timer.start()
        elapsed = failing_ms(session, case.sql)
        timer.join()
    return None if elapsed is None else elapsed - delay


def worst_overshoots(conninfo: str, case: stress.Stress) -> list[float]:
    """For statement_timeout, cancel and terminate: the longest wait, over several moments."""
    return [
        max(filter(None, (overshoot_ms(conninfo, case, way, delay) for delay in DELAYS_MS)))
        for way in ["timeout", "cancel", "terminate"]
    ]


def slowest_refusal_ms(conninfo: str) -> float:
    with Session(conninfo) as session:
        times = [failing_ms(session, case.sql) for case in REFUSALS]
    return max(filter(None, times))


def switched_off_ratio() -> float:
    """Planning time of a 3-table query with qjoin preloaded but off, over that without qjoin."""
    query = shapes.query("chain", 3)
    with temporary_cluster() as loaded, temporary_cluster({}) as plain:
        for cluster in (loaded, plain):
            cluster.psql(shapes.NODE_TABLE)
        ratios = []
        for _ in range(30):
            with loaded.connect() as first, plain.connect() as second:
                pairs = [
                    [each.explain(query, "SUMMARY")["Planning Time"] for each in (first, second)]
                    for _ in range(100)
                ]
            own, other = map(median, zip(*pairs, strict=True))
            ratios.append(own / other)
    return float(median(ratios))
