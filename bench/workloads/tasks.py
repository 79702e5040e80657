"""The queries whose waits are measured, by name."""

from bench.measuring.waiting import Task
from bench.workloads import marketplace, real, tenants
from harness import cases
from harness.everyday import hard, queries


def everyday(seeds: range) -> list[Task]:
    return [Task(f"Everyday, seed {seed}", queries.query(seed).sql) for seed in seeds]


def hard_to_estimate(seeds: range) -> list[Task]:
    drawn = {seed: hard.query(seed) for seed in seeds}
    return [Task(f"Hard, seed {seed}", each.sql, each.setup) for seed, each in drawn.items()]


def marketplace_queries(seeds: range, variant: int = 0) -> list[Task]:
    return [
        Task(f"Marketplace, seed {seed}", marketplace.query(seed, variant).sql) for seed in seeds
    ]


def help_desk(variant: int) -> list[Task]:
    drawn = [tenants.statement(number, variant) for number in range(len(tenants.STATEMENTS))]
    return [Task(f"Help desk, statement {at}", sql, setup) for at, (setup, sql) in enumerate(drawn)]


def stats() -> list[Task]:
    return [Task(f"STATS, line {line}", sql) for line, sql in enumerate(real.stats_queries(), 1)]


def dblp() -> list[Task]:
    return [Task(f"DBLP, {name}", sql) for name, sql in real.dblp_queries().items()]


def case(name: str) -> Task:
    read = cases.read(name)
    return Task(name, read.query, read.session_setup)
