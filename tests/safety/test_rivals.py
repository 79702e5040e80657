"""A rival runs on newer catalogs, in a subtransaction. Neither may show."""

import psycopg
import pytest
from checks import KEYS, OFF, UNHEDGED, is_waiting, meanwhile, rescues, runaway

from harness.stunts import STUNT

pytestmark = pytest.mark.rescue


@pytest.fixture
def db(db):
    db.run(f"{KEYS}; SELECT qjoin.stats_reset()")
    db.set(UNHEDGED)
    return db


def races(session):
    return session.value("SELECT sum(count) FROM qjoin.stats WHERE name IN ('rescued', 'in_vain')")


def test_a_deferred_trigger_is_not_raced_at_commit(db):
    db.run(f"""CREATE FUNCTION busy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                   RAISE NOTICE '%', ({runaway(2000)}); RETURN NULL; END $$;
               CREATE CONSTRAINT TRIGGER late AFTER INSERT ON d INITIALLY DEFERRED
               FOR EACH ROW EXECUTE FUNCTION busy()""")
    for statement in ["BEGIN", "INSERT INTO d VALUES (100)", "COMMIT"]:
        db.run(statement)
    assert db.notices == ["2000 None"] and races(db) == 0
    assert db.value(runaway()) == 9000 and races(db) == 1


def test_a_portal_that_has_raced_can_be_closed_in_a_failed_savepoint(db):
    query = b"SELECT count(*) FROM keys($1) k JOIN keys($1) l ON (k + l) % 7 = 0"
    wire = db.wire()
    db.run("BEGIN")
    wire.send(wire.parse(query), wire.bind(b"kept", b"2500"), wire.execute(b"kept"))
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run("SAVEPOINT s; SELECT 1 / 0")
    wire.send(wire.close(b"kept"))
    db.run("ROLLBACK")
    assert races(db) == 1


@pytest.mark.parametrize(
    ("joined", "returned"),
    [
        ("offer", "CASE WHEN $1 THEN o.cost END"),
        ("(SELECT *, CASE WHEN $1 THEN cost END AS shown FROM offer)", "o.shown"),
    ],
)
def test_returning_keeps_its_columns_under_a_generic_plan(db, joined, returned):
    db.run(f"""CREATE TABLE acct AS SELECT g id, 0 n FROM generate_series(1, 4000) g;
        CREATE TABLE offer AS SELECT id, 'cost'::text AS cost, 'price'::text AS price FROM acct;
        ALTER TABLE acct ADD PRIMARY KEY (id); ALTER TABLE offer ADD PRIMARY KEY (id); ANALYZE;
        SET plan_cache_mode = force_generic_plan;
        PREPARE p(bool) AS UPDATE acct SET n = n + 1 FROM keys(4000) a, keys(4000) b, {joined} o
        WHERE a = b AND a + b = 8000 AND acct.id = a AND o.id = b RETURNING {returned}, o.price, o.cost""")
    for _ in range(2):
        assert db.rows("EXECUTE p(false)") == [(None, "price", "cost")]
    assert rescues(db) >= 1


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM dup WHERE v = 2; CREATE UNIQUE INDEX ON dup (k)",
        "CREATE OR REPLACE FUNCTION wanted(int) RETURNS bool STABLE PARALLEL SAFE RETURN $1 < 10",
    ],
    ids=["unique index", "function"],
)
def test_a_rival_does_not_trust_a_newer_catalog(cluster, db, database, change):
    db.run(f"""CREATE TABLE dup AS SELECT k, v FROM generate_series(1, 100) k, generate_series(1, 2) v;
        ANALYZE dup; CREATE FUNCTION wanted(int) RETURNS bool STABLE PARALLEL SAFE RETURN $1 > 0;
        {STUNT}""")
    gate = "stunt('', 'wait for advisory lock 1')"
    query = f"{runaway(4000)} LEFT JOIN dup ON dup.k = k.k WHERE (SELECT {gate}) AND wanted(l)"
    query = query.replace("l = k + 0", "l = k.k + 0")
    with cluster.connect(database) as other:
        other.run("SELECT pg_advisory_lock(1)")
        act = f"BEGIN; {change}; COMMIT; SELECT pg_advisory_unlock(1)"
        with meanwhile(lambda: is_waiting(other, db, "PgSleep"), lambda: other.run(act)):
            assert db.value(query) == 4100
    assert (races(db), rescues(db)) == (1, 0)


@pytest.mark.parametrize(
    "name", ["transaction_read_only", "lock_timeout", "log_min_messages", "enable_nestloop"]
)
def test_a_function_sees_the_sessions_settings(db, name):
    db.run("SET lock_timeout = '5s'")
    value = db.value(f"SHOW {name}")
    query = f"{runaway(4000)} WHERE current_setting('{name}') = '{value}'"
    assert db.value(query) == 4000 and rescues(db) == 1


def test_a_winners_rows_do_not_use_up_temp_file_limit(db):
    rows = f"""{runaway(6000, "repeat('x', 2000) || k")} WHERE k + l > 2000"""
    db.run(f"""CREATE FUNCTION wide() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN RETURN QUERY {rows}; END $$;
               SET temp_file_limit = '15MB'""")
    with db.using(OFF):
        assert db.value("SELECT count(*) FROM wide()") == 5000
    db.run("DISCARD PLANS")
    assert db.value("SELECT count(*) FROM wide()") == 5000 and races(db) == 1
    assert db.value(runaway()) == 9000 and rescues(db) == 1
