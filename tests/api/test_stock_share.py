"""qjoin.stock_share, and the gain that qjoin.statements measures with it.

Chance deals the runs, but on the work clock each side's runs take the same time. The tests have so many runs
that a side is left without enough of them less than once in a million times.
"""

import psycopg
import pytest
from checks import ABC, OFF, SERIAL, WORK_CLOCK, listed, pin

LOOKUPS = "SELECT count(*) FROM d JOIN big USING (id)"
LEFT_TO_STOCK = "qjoin.stock_share has left this planning to PostgreSQL"


@pytest.fixture
def db(db):
    db.run("""CREATE TABLE big AS SELECT generate_series(1, 50000) id;
              ALTER TABLE big ADD PRIMARY KEY (id); ANALYZE big""")
    db.set({**SERIAL, **WORK_CLOCK, "qjoin.stock_share": 0.5})
    return db


def wait_of(db, statement, share):
    """The mean wait at a share of 0 or 1, after a prepared statement has settled."""
    with db.using({"qjoin.stock_share": share}):
        for _ in range(6):
            db.run(statement)
        db.run("SELECT qjoin.statements_reset()")
        for _ in range(3):
            db.run(statement)
    wait = listed(db)["total_ms"] / 3
    db.run("SELECT qjoin.statements_reset()")
    return wait


def assert_measured(db, statement, runs):
    """Returns the true ratio, which the view has to agree with."""
    own, stock = wait_of(db, statement, 0), wait_of(db, statement, 1)
    for _ in range(runs):
        db.run(statement)
    row = listed(db)
    assert row["calls"] == runs and 0 < row["stock_calls"] < runs
    assert row["stock_ratio"] == pytest.approx(own / stock, rel=0.2)
    assert row["stock_ratio_low"] <= row["stock_ratio"] <= row["stock_ratio_high"]
    own_calls = runs - row["stock_calls"]
    assert row["saved_ms"] == pytest.approx(own_calls * (stock - own), abs=0.2 * own_calls * own)
    return own / stock


def test_a_tie(db):
    assert (
        0.7
        < assert_measured(db, "SELECT count(*) FROM big JOIN big b ON b.id = big.id + 1", 80)
        < 1.3
    )


def test_a_gain(db):
    db.run("""CREATE TABLE kind AS SELECT id, 'k' || id AS name FROM generate_series(1, 200) id;
              CREATE TABLE item AS SELECT id, id % 200 AS kind FROM generate_series(1, 100000) id;
              CREATE INDEX ON item (kind); ANALYZE kind, item""")
    query = (
        "SELECT sum(item.id) FROM kind JOIN item ON item.kind = kind.id WHERE abs(kind.id - 7) < 1"
    )
    assert assert_measured(db, query, 80) < 0.2


def test_a_harmful_pin_shows_and_stays(db):
    pin(db, LOOKUPS, "big, hash d")
    assert assert_measured(db, LOOKUPS, 80) > 5
    assert (listed(db)["source"], listed(db)["plan"]) == ("pinned", "big, hash d")


def test_a_prepared_statement_has_runs_on_both_sides(db):
    pin(db, LOOKUPS, "big, hash d")
    db.run(f"PREPARE p AS {LOOKUPS}")
    assert assert_measured(db, "EXECUTE p", 400) > 5


def test_a_share_of_one_gives_stocks_plans_and_reaches_cached_ones(db):
    pin(db, LOOKUPS, "big, hash d")
    with db.using(OFF):
        stock = db.explain(LOOKUPS)["Plan"]
    db.run(f"SET qjoin.stock_share = 0; PREPARE p AS {LOOKUPS}; EXECUTE p")
    assert db.explain("EXECUTE p")["Plan"] != stock

    db.set({"qjoin.stock_share": 1})
    explained = db.explain("EXECUTE p")
    assert (explained["Plan"], explained["QJoin"][0]["Skipped"]) == (stock, LEFT_TO_STOCK)
    db.set({"qjoin.stock_share": 0})
    assert db.explain("EXECUTE p")["QJoin"][0]["Solver"] == "pinned"


def test_runs_from_before_and_after_a_change_give_no_figure(db):
    for share in [1, 0]:
        db.set({"qjoin.stock_share": share})
        for _ in range(10):
            db.run(ABC)
    row = listed(db)
    assert (row["calls"], row["stock_calls"]) == (20, 10)
    assert row["stock_ratio"] is row["saved_ms"] is None and "qjoin.stock_share" in row["note"]


def test_cancelled_runs_count(db):
    for _ in range(80):
        with pytest.raises(psycopg.errors.QueryCanceled):
            db.run(
                f"{LOOKUPS} HAVING pg_cancel_backend(pg_backend_pid()) AND pg_sleep(9)::text = ''"
            )
    row = listed(db)
    assert row["calls"] == 80 and row["stock_ratio"] > 0 and "80 cancelled runs" in row["note"]


def test_a_forced_order_is_never_left_to_postgresql(db):
    db.set({"qjoin.stock_share": 1, "qjoin.force_order": "big, d"})
    assert db.explain(LOOKUPS)["QJoin"][0]["Solver"] == "forced"


@pytest.mark.parametrize("value", ["-0.1", "1.5", "half", "NaN"])
def test_a_share_outside_its_range_is_refused(db, value):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=r"qjoin\.stock_share"):
        db.set({"qjoin.stock_share": value})
