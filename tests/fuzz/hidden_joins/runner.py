"""Runs each generated statement with qjoin off and with every legal rewrite, and compares."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fuzz.hidden_joins import outcomes, schema, statements
from fuzz.hidden_joins.outcomes import Outcome
from fuzz.hidden_joins.statements import Statement
from fuzz.runner import Tally
from harness.cluster import PRELOADED, Cluster, Session, Settings

REWRITES = ["not_in", "or_branches", "key_pushdown", "distinct_join"]
SERVER: Settings = {**PRELOADED, "jit": "off", "autovacuum": "off", "synchronous_commit": "off"}
SESSION: Settings = {
    "qjoin.enabled": "off",
    "plan_cache_mode": "force_generic_plan",
    "statement_timeout": "1min",
    "fuzz.calls": 0,
}
STATEMENTS_PER_SCHEMA = 500
INSUFFICIENT_PRIVILEGE = "42501"
SWITCHES = [
    "hashjoin",
    "mergejoin",
    "nestloop",
    "seqscan",
    "material",
    "memoize",
    "hashagg",
    "sort",
]
# Between them, these make PostgreSQL use each of its ways to join and to group.
OTHER_STOCK_PLANS: list[Settings] = [
    {"enable_hashjoin": "off", "enable_mergejoin": "off", "enable_hashagg": "off"},
    {"enable_hashjoin": "off", "enable_nestloop": "off", "enable_seqscan": "off"},
    {"enable_mergejoin": "off", "enable_nestloop": "off", "enable_sort": "off"},
    {"join_collapse_limit": 1, "from_collapse_limit": 1, "enable_material": "off"},
]


@dataclass
class Options:
    # Each statement is a write that meets another session's change.
    has_writer: bool = False
    # One statement in this many is also explained, to count the rewrites.
    explain_stride: int = 1
    # Compares two of PostgreSQL's own plans, which tests the generator.
    is_stock_only: bool = False


def shared_settings(rng: random.Random) -> dict[str, object]:
    """Settings for both sides, which push the planner towards different plans."""
    settings: dict[str, object] = {
        f"enable_{name}": "off" for name in SWITCHES if rng.random() < 0.1
    }
    if rng.random() < 0.1:
        settings["join_collapse_limit"] = 1
    return settings


def compare(
    session: Session,
    seed: int,
    statement: Statement,
    run: Callable[[Statement, Settings], Outcome],
    options: Options,
) -> Tally:
    tally = Tally()
    rng = random.Random(f"settings {seed}")
    shared = shared_settings(rng)
    if options.is_stock_only:
        tested = rng.choice(OTHER_STOCK_PLANS)
    else:
        tested = shared | {"qjoin.enabled": "on", "qjoin.debug_rewrites": "on"}

    expected = run(statement, shared)
    found = run(statement, tested)
    tally.counts["compared"] += 1
    tally.counts["with rows"] += bool(expected.results and expected.results[0])
    tally.counts["waited"] += expected.has_waited
    if expected.sqlstate == INSUFFICIENT_PRIVILEGE:
        tally.counts["forbidden"] += 1
    elif expected.sqlstate:
        tally.counts["failed under stock"] += 1

    if found != expected:
        # PostgreSQL has a few faults of its own. One excuses qjoin only if it gives the same outcome.
        stock_plans = [] if options.is_stock_only else OTHER_STOCK_PLANS
        if any(run(statement, settings) == found for settings in stock_plans):
            tally.counts["depend on stock's plan"] += 1
        else:
            mode = " with a writer" if options.has_writer else ""
            tally.failures.append(
                f"seed {seed}{mode}: {tested}\n{statement.sql}\nexpected {expected}\nfound    {found}"
            )
    elif not found.sqlstate and seed % options.explain_stride == 0:
        tally.counts["explained"] += 1
        tally.counts.update(outcomes.rewrites(session, statement, tested))
    return tally


def prepare(cluster: Cluster) -> None:
    with cluster.connect() as session:
        session.run(schema.ONCE)


def batches(seeds: range) -> list[range]:
    """Splits the seeds where the schema changes, so that a seed always meets the same tables."""
    step = STATEMENTS_PER_SCHEMA
    starts = range(seeds.start // step * step, seeds.stop, step)
    return [range(max(start, seeds.start), min(start + step, seeds.stop)) for start in starts]


def run_batch(conninfo: str, options: Options, seeds: range) -> Tally:
    """Runs one of `batches` on a schema of its own."""
    tally = Tally()
    number = seeds.start // STATEMENTS_PER_SCHEMA
    name = f"hidden{number}"
    with Session(conninfo) as session, Session(conninfo) as writer:
        session.set(SESSION)
        session.run(schema.script(name, number, session.connection.info.server_version))
        writer.set({"qjoin.enabled": "off", "search_path": f"{name}, public"})
        for seed in seeds:
            if options.has_writer:
                statement = statements.contended_statement(seed)
                change = outcomes.concurrent_change(seed, statement.target)
                run = partial(outcomes.run_against_writer, session, writer, change)
            else:
                statement = statements.statement(seed)
                run = partial(outcomes.run_alone, session)
            tally.add(compare(session, seed, statement, run, options))
        session.run(f"DROP SCHEMA {name} CASCADE")
    return tally
