"""What qjoin does beside a statement's run stays within its share, and within the statement's timeout."""

import psycopg
import pytest
from checks import FEW, KEYS, OVERESTIMATED, corrected, listed, load_facts, runaway
from repeats import EAGER, LEAST_TRIAL_MS, time_in_trials

from harness.stunts import PASS_TIME, STUNT

# These pass on the work clock, so they take no real time.
RUN_SECONDS = 100
TIMEOUT_SECONDS = 10
PLANNING_SECONDS = 0.9


@pytest.fixture
def db(db):
    db.run("SELECT qjoin.stats_reset()")
    return db


@pytest.mark.trials
def test_trials_that_another_sessions_long_runs_have_earned_end_before_the_timeout(
    cluster, db, database
):
    """A statement that is always cancelled gets its trials before the run."""
    db.run(f"{OVERESTIMATED} {PASS_TIME}; {STUNT}")
    db.set(EAGER)
    query = f"""SELECT count(*) FROM {FEW}
                WHERE (SELECT pass_time({RUN_SECONDS}) AND stunt('', 'seem cancelled'))"""

    def seconds_in_trials(session):
        before = time_in_trials(db)
        with pytest.raises(psycopg.errors.QueryCanceled):
            session.run(query)
        return (time_in_trials(db) - before) / 1000

    def longest_trials_after_three_long_runs(session):
        db.run("SELECT qjoin.statements_reset()")
        for _ in range(3):
            seconds_in_trials(db)
        return max(seconds_in_trials(session) for _ in range(3))

    assert longest_trials_after_three_long_runs(db) > TIMEOUT_SECONDS
    with cluster.connect(database) as hurried:
        hurried.set({"qjoin.enabled": "on", "statement_timeout": TIMEOUT_SECONDS * 1000, **EAGER})
        assert longest_trials_after_three_long_runs(hurried) < TIMEOUT_SECONDS


@pytest.fixture
def slow_to_plan(db):
    """An output that is slow to plan for the value of $1, and neither to plan without it nor to run."""
    db.run(PASS_TIME.replace("STABLE", "IMMUTABLE"))
    db.set({"plan_cache_mode": "force_generic_plan", **EAGER})
    return "count(CASE WHEN k < 0 THEN pass_time($1) END)"


@pytest.mark.rescue
def test_planning_rivals_counts_in_a_races_share(db, slow_to_plan):
    db.run(f"{KEYS}; PREPARE p AS {runaway(1000, slow_to_plan)}")

    def milliseconds(rescue):
        db.run(f"SELECT qjoin.statements_reset(); SET qjoin.rescue = {rescue}")
        assert db.value(f"EXECUTE p({PLANNING_SECONDS})") == 0
        return listed(db)["total_ms"]

    assert milliseconds("on") < 2.1 * milliseconds("off") < PLANNING_SECONDS * 1000
    assert db.value("SELECT count FROM qjoin.stats WHERE name = 'in_vain'") == 1


@pytest.mark.trials
def test_planning_counts_in_the_trials_share(db, slow_to_plan):
    db.run(f"{OVERESTIMATED} PREPARE p AS SELECT {slow_to_plan} FROM {FEW}")
    for _ in range(10):
        db.run(f"EXECUTE p({PLANNING_SECONDS})")
    assert (
        LEAST_TRIAL_MS < time_in_trials(db) < 2 * listed(db)["total_ms"] < PLANNING_SECONDS * 1000
    )


@pytest.mark.parametrize("rescue", ["off", "on"])
def test_planning_rolls_nothing_back(cluster, db, rescue):
    """Each rollback would go through all the checks that the transaction has deferred, which can be millions."""
    cluster.add_library("rollbacks")
    load_facts(db)
    db.run(f"""SET qjoin.rescue = {rescue};
        CREATE FUNCTION rollbacks() RETURNS int LANGUAGE c AS 'rollbacks';
        CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT 2 * $1'""")
    query = """SELECT count(twice(fact.id)) FROM item JOIN fact ON item_id = item.id
               WHERE lower(note) = 'common'"""
    assert db.value("SELECT rollbacks()") == 0
    assert "item" in corrected(db, query)
    assert db.value("SELECT rollbacks()") == 0

    db.run("BEGIN; SAVEPOINT counted; ROLLBACK TO counted; COMMIT")
    assert db.value("SELECT rollbacks()") > 0
