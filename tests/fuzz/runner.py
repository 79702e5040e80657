"""Runs generated statements with qjoin off and on, and compares the rows."""

import itertools
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import psycopg

from fuzz import schema
from fuzz.queries import Generator, Statement
from harness.cluster import Cluster, Session

QUERIES_PER_SCHEMA = 250
# The exact solver spends up to a second on larger queries before it hands over.
MAX_EXACT_TABLES = 16
# A statement that stock PostgreSQL cannot finish is skipped. One that it can must also finish under
# qjoin, but the greedy solver's plan may run many times longer.
STOCK_TIMEOUT, QJOIN_TIMEOUT = "20s", "5min"
MAX_PINNED_TABLES = 10
PINNED_SHARE = 0.03
REPEATS = 6
SEARCHES = [
    {"qjoin.solver": solver, "qjoin.tree_shape": shape}
    for solver, shape in itertools.product(
        ["auto", "exact", "anneal", "greedy"], ["auto", "left_deep", "bushy"]
    )
]


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.counts += other.counts
        self.failures += other.failures


def planner_settings(rng: random.Random) -> dict[str, object]:
    """Settings for both sides, which push PostgreSQL towards different plans."""
    is_parallel = rng.random() < 0.04
    switches = ["hashjoin", "mergejoin", "nestloop", "seqscan", "material", "memoize", "hashagg"]
    return {f"enable_{name}": rng.random() < 0.9 for name in switches} | {
        # These tables are tiny. Only dear rows put enough at stake for qjoin to check estimates.
        "cpu_tuple_cost": rng.choice([0.01, 100]),
        "enable_partitionwise_join": rng.random() < 0.6,
        "parallel_setup_cost": 0 if is_parallel else 1000,
        "parallel_tuple_cost": 0 if is_parallel else 0.1,
        "min_parallel_table_scan_size": 0 if is_parallel else "8MB",
        "join_collapse_limit": rng.choice([1, 3, 5, 5, 5, 5, 8]),
        "from_collapse_limit": rng.choice([1, 3, 5, 5, 5, 5, 8]),
    }


def qjoin_settings(rng: random.Random, search: dict[str, str], tables: int) -> dict[str, object]:
    is_too_large = search["qjoin.solver"] == "exact" and tables > MAX_EXACT_TABLES
    formulations = ["auto"] * 20 + ["heuristic"] + ["precise1", "precise2"] * (tables < 5)
    return {
        **search,
        **({"qjoin.solver": "auto"} if is_too_large else {}),
        "statement_timeout": QJOIN_TIMEOUT,
        "qjoin.enabled": True,
        "qjoin.cost_model": rng.choice(["postgres", "postgres", "cout"]),
        "qjoin.formulation": rng.choice(formulations),
        "qjoin.flatten": rng.random() < 0.9,
        "qjoin.sample_pages": rng.choice([0, 2, 32, 32, 32]),
        "qjoin.rescue": rng.random() < 0.9,
        "qjoin.auto_tune_share": 1,
        "qjoin.debug_trials": "on",
        "qjoin.seed": rng.randrange(100),
        "qjoin.debug_rescue": rng.choice([0, 0, rng.randrange(1, 1000)]),
    }


def pin_some_plan(session: Session, statement: Statement) -> None:
    """Pins one of the plans that a short race has tried."""
    session.run(
        """SELECT qjoin.pin(%s, plan) FROM (
               SELECT plan FROM qjoin.tune(%s, budget => '100 ms') WHERE plan IS NOT NULL ORDER BY md5(plan) LIMIT 1
           ) chosen""",
        statement.sql,
        statement.sql,
    )


def outcome(
    session: Session, statement: Statement, settings: dict[str, object], is_pinned: bool = False
) -> Counter[Any]:
    """The rows that the statement returns and leaves in its target, and the calls of its aggregate."""
    prelude = "".join(f"SET LOCAL {name} = '{value}';" for name, value in settings.items())
    try:
        session.run(f"BEGIN; SET LOCAL ROLE {schema.ROLE}; {prelude} SELECT setval('calls', 1)")
        if is_pinned:
            pin_some_plan(session, statement)
        if statement.is_generic:
            session.run(f"PREPARE generic(int) AS {statement.sql}")
        rows = session.rows("EXECUTE generic(3)" if statement.is_generic else statement.sql)
        rows += [("left", *row) for row in session.rows("TABLE target")] if statement.writes else []
        rows += (
            session.rows("SELECT 'calls', last_value FROM calls")
            if statement.has_users_aggregate
            else []
        )
        return Counter(rows)
    finally:
        if not session.connection.closed:
            session.run("ROLLBACK; DEALLOCATE ALL")


def compare(session: Session, seed: int, searches: int, tally: Tally) -> None:
    statement = Generator(seed).statement()
    rng = random.Random(f"settings {seed}")
    shared = planner_settings(rng)
    if statement.has_users_aggregate:
        # These aggregates only claim to be parallel safe, so any plan with workers fails, stock's too.
        shared["max_parallel_workers_per_gather"] = 0
    try:
        expected = outcome(session, statement, shared)
    except psycopg.Error:
        if session.connection.closed:
            raise
        tally.counts["refused by stock PostgreSQL"] += 1
        return
    tally.counts["compared"] += 1
    tally.counts["with rows"] += bool(expected) and not statement.writes
    may_pin = (
        not (statement.writes or statement.is_generic or statement.has_users_aggregate)
        and statement.tables <= MAX_PINNED_TABLES
    )
    for search in rng.sample(SEARCHES, searches):
        settings = shared | qjoin_settings(rng, search, statement.tables)
        is_pinned = may_pin and rng.random() < PINNED_SHARE
        try:
            runs = range(REPEATS if statement.is_repeated and not is_pinned else 1)
            is_same = all(
                outcome(session, statement, settings, is_pinned) == expected for _ in runs
            )
            problem = "" if is_same else "different rows"
        except psycopg.Error as error:
            is_refused = is_pinned and "it has no join to tune" in str(error)
            tally.counts["without a join to pin"] += is_refused
            problem = "" if is_refused else str(error)
        if problem:
            tally.failures.append(
                f"seed {seed}: {problem}\n{settings}, pinned: {is_pinned}\n{statement.sql}"
            )
    session.notices.clear()


def prepare(cluster: Cluster) -> None:
    with cluster.connect() as session:
        session.run(f"CREATE EXTENSION qjoin; CREATE ROLE {schema.ROLE}")
        session.run(f"GRANT EXECUTE ON FUNCTION qjoin.pin TO {schema.ROLE}")
        session.run(f"GRANT pg_read_all_stats TO {schema.ROLE}")


def run(conninfo: str, seeds: range, searches: int) -> Tally:
    """Runs each seed's statement under `searches` of the solver and tree shape pairs."""
    tally = Tally()
    with Session(conninfo) as session:
        session.set({"plan_cache_mode": "force_generic_plan", "jit": "off"})
        session.set({"statement_timeout": STOCK_TIMEOUT})
        for number, group in itertools.groupby(seeds, lambda seed: seed // QUERIES_PER_SCHEMA):
            for statement in schema.statements(f"fuzz{number}", number):
                session.run(statement)
            for seed in group:
                compare(session, seed, searches, tally)
            session.run(f"DROP SCHEMA fuzz{number} CASCADE")
    return tally


def events(cluster: Cluster) -> dict[str, Counter[str]]:
    """The counts of qjoin.stats, by kind and name."""
    found: dict[str, Counter[str]] = defaultdict(Counter)
    with cluster.connect() as session:
        for kind, name, count in session.rows(
            "SELECT kind, name, count FROM qjoin.stats WHERE count > 0"
        ):
            found[kind][name] = count
    return found
