"""Trials show neither in the times of EXPLAIN ANALYZE nor as errors of their workers."""

import pytest
from checks import FEW, OVERESTIMATED
from repeats import EAGER, gets_trials

pytestmark = pytest.mark.trials

QUERY = f"SELECT sum(k + n) FROM {FEW}"


@pytest.fixture
def db(db):
    db.run(OVERESTIMATED)
    db.set(EAGER)
    return db


@pytest.mark.parametrize(
    "statement",
    [QUERY, f"CREATE TABLE made AS {QUERY}", "CREATE TABLE made AS EXECUTE p", "SELECT total()"],
    ids=["select", "create table as", "create table as execute", "inside a function"],
)
def test_a_statement_gets_no_trials_under_explain_analyze(db, statement):
    db.run(f"PREPARE p AS {QUERY}")
    db.run(f"CREATE FUNCTION total() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN ({QUERY}); END'")

    def run(text):
        db.run(f"BEGIN; {text}; ROLLBACK")

    assert not gets_trials(db, lambda: run(f"EXPLAIN ANALYZE {statement}"))
    assert gets_trials(db, lambda: run(statement))


@pytest.mark.wall_clock
def test_the_workers_of_a_stopped_trial_find_their_memory(cluster, db):
    """These trials are shorter than a worker's start, which only the wall clock can interrupt."""
    db.set(
        {
            "max_parallel_workers_per_gather": 2,
            "min_parallel_table_scan_size": 0,
            "parallel_setup_cost": 0,
            "parallel_tuple_cost": 0,
        }
    )
    assert "Gather" in db.explain_text(QUERY)
    logged = len(cluster.log())
    for _ in range(6):
        db.run("SELECT qjoin.statements_reset()")
        assert gets_trials(db, lambda: db.run(QUERY))
    assert "dynamic shared" not in cluster.log()[logged:]
