"""A trial of a write runs the SELECT that finds its rows, whatever the values that it writes are made of."""

import psycopg
import pytest
from checks import FEW, MOST_RUNS, OVERESTIMATED, listed, repeat_until_remembered
from repeats import EAGER, gets_trials

pytestmark = pytest.mark.trials

# Each writes one row, in which the count is 3.
VALUES = {
    "an aggregate inside a volatile value": "(clock_timestamp() - to_timestamp(min(k)))::text, count(*)",
    "a window inside a volatile value": "(random() * rank() OVER (ORDER BY min(k)))::text, count(*)",
}


@pytest.fixture
def db(db):
    db.run(f"{OVERESTIMATED} CREATE TABLE report (remark text, n bigint)")
    db.set(EAGER)
    return db


@pytest.fixture(params=VALUES)
def insert(request):
    return f"INSERT INTO report SELECT {VALUES[request.param]} FROM {FEW}"


def test_an_insert_is_tuned_and_writes_once_for_each_run(db, insert):
    runs = repeat_until_remembered(db, lambda: db.run(insert))
    db.run(insert)
    assert listed(db)["calls"] == runs + 1
    assert db.rows("SELECT n, count(remark) FROM report GROUP BY n") == [(3, runs + 1)]


def test_qjoin_tune_races_it_and_writes_nothing(db, insert):
    assert len(db.rows("SELECT * FROM qjoin.tune(%s)", insert)) > 1
    assert db.rows("TABLE report") == []


def test_a_volatile_set_returning_value_decides_the_rows_and_so_allows_no_trial(db):
    insert = f"""INSERT INTO report
                 SELECT generate_series(1, 1 + (random() * 0)::int)::text, count(*) FROM {FEW}"""
    assert not gets_trials(db, lambda: db.run(insert))
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="volatile"):
        db.run("SELECT * FROM qjoin.tune(%s)", insert)
    assert db.rows("SELECT n, count(*) FROM report GROUP BY n") == [(3, MOST_RUNS)]
