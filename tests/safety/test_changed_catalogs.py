"""A query is not planned again once a catalog has changed under it, and such a change fails no statement."""

import pytest
from checks import FEW, KEYS, OVERESTIMATED, rescues, runaway
from repeats import EAGER, PAUSE, during_the_pause, gets_trials

pytestmark = pytest.mark.trials


@pytest.fixture
def db(db):
    db.set(EAGER)
    return db


def test_a_cursor_outlives_a_change_of_a_columns_type(db):
    """PostgreSQL removes the join to `note`, so the open cursor does not keep that table from being altered."""
    db.run(f"""{OVERESTIMATED}
        CREATE TABLE note (id int PRIMARY KEY, tag text);
        INSERT INTO note SELECT id, 1 + id % 5 FROM generate_series(1, 100) id; ANALYZE note""")
    query = f"SELECT k FROM {FEW} LEFT JOIN note ON note.id = k AND note.tag = '1' ORDER BY k + n"
    change = """ALTER TABLE note DROP CONSTRAINT note_pkey, ALTER tag TYPE int USING tag::int;
                ANALYZE note"""

    def read_after(statement):
        db.run(f"BEGIN; DECLARE numbers NO SCROLL CURSOR FOR {query}")
        db.run(statement)
        assert db.rows("FETCH ALL FROM numbers") == [(1,), (2,), (3,)]
        db.run("ROLLBACK")

    assert not gets_trials(db, lambda: read_after(change))
    assert gets_trials(db, lambda: read_after("SELECT"))


# Each of 100 keys has two rows. With a unique index the planner would remove a left join to this table.
TWINS = """CREATE TABLE twins AS SELECT id, n FROM generate_series(1, 100) id, generate_series(1, 2) n;
           ANALYZE twins"""
MAKE_UNIQUE = ["DELETE FROM twins WHERE n = 2", "CREATE UNIQUE INDEX ON twins (id)"]
WITH_TWINS = "LEFT JOIN twins ON twins.id = k"


def test_each_call_of_an_sql_function_counts_the_rows_of_its_snapshot(cluster, db):
    db.run(f"""{KEYS}; {TWINS}; {PAUSE};
        CREATE FUNCTION total(factor int) RETURNS bigint STABLE LANGUAGE sql
        AS '{runaway("1500 * factor")} {WITH_TWINS}'""")
    query = "SELECT total(CASE n WHEN 2 THEN pause() ELSE 1 END) FROM generate_series(1, 3) n"
    if db.connection.info.server_version >= 180000:
        pytest.skip("from version 18, PostgreSQL itself plans the function again, and counts 1500")
    with during_the_pause(cluster, db, *MAKE_UNIQUE):
        assert db.rows(query) == [(1600,)] * 3
    # The first call came before the change.
    assert rescues(db) == 1


def test_a_rules_later_query_counts_the_rows_of_its_snapshot(cluster, db):
    db.run(f"""{KEYS}; {TWINS}; {PAUSE};
        CREATE TABLE inbox (id int); CREATE TABLE totals (n bigint);
        CREATE RULE add_up AS ON INSERT TO inbox DO INSTEAD (
            INSERT INTO totals VALUES (pause());
            INSERT INTO totals {runaway(1500)} {WITH_TWINS})""")
    with during_the_pause(cluster, db, *MAKE_UNIQUE):
        db.run("INSERT INTO inbox VALUES (1)")
    assert db.value("SELECT max(n) FROM totals") == 1600

    # Without a change it is rescued, once its race in vain is forgotten.
    db.run("SELECT qjoin.statements_reset(); INSERT INTO inbox VALUES (1)")
    assert rescues(db) == 1


def test_an_insert_ends_well_though_a_function_that_it_has_inlined_is_dropped(cluster, db):
    twice = "CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1'"
    db.run(f"""{OVERESTIMATED} {PAUSE}; {twice};
        CREATE TABLE doubled (position serial, n int);
        CREATE FUNCTION pause_first() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pause(); RETURN NULL; END';
        CREATE TRIGGER pause_first BEFORE INSERT ON doubled EXECUTE FUNCTION pause_first()""")
    insert = f"INSERT INTO doubled (n) SELECT twice(k) FROM {FEW} RETURNING n"

    def run_while_it_is_replaced():
        with during_the_pause(cluster, db, f"DROP FUNCTION twice; {twice}"):
            assert sorted(db.rows(insert)) == [(2,), (4,), (6,)]

    assert not gets_trials(db, run_while_it_is_replaced)
    assert gets_trials(db, lambda: db.run(insert))
