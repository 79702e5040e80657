"""A statement that has failed under one of qjoin's plans gets PostgreSQL's from then on."""

import psycopg
import pytest
from checks import KEYS, OFF, SERIAL, listed, pin, repeat_until_remembered
from repeats import EAGER

from harness.cluster import PRELOADED, temporary_cluster

# Only the value of row 99 is no number. A plan that looks up other keys never tests it, and a scan does.
TABLES = """
CREATE TABLE wanted AS SELECT id, id % 100 AS kind FROM generate_series(1, 20000) id;
CREATE TABLE setting AS SELECT id, CASE id WHEN 99 THEN 'n/a' ELSE id::text END AS value,
    repeat('x', 100) AS padding FROM generate_series(1, 50000) id;
ALTER TABLE wanted ADD PRIMARY KEY (id); ALTER TABLE setting ADD PRIMARY KEY (id);
ANALYZE wanted, setting
"""
# PostgreSQL expects 100 rows of `wanted`, and looks them up. qjoin finds that there are 10000, and scans.
QUERY = "SELECT count(*) FROM setting JOIN wanted USING (id) WHERE kind / 50 = 0 AND value::int > 5"
LOGGED = 'to "stock", because it has failed with SQLSTATE 22P02'


@pytest.fixture
def db(db):
    db.run(TABLES)
    db.set(SERIAL)
    return db


def fails(session, statement):
    with pytest.raises(psycopg.errors.InvalidTextRepresentation):
        session.run(statement)


def test_only_its_first_run_fails_and_the_log_and_the_view_say_why(cluster, db):
    with db.using(OFF):
        expected = db.value(QUERY)
    logged = cluster.log().count(LOGGED)
    fails(db, QUERY)
    assert [db.value(QUERY) for _ in range(5)] == [expected] * 5

    assert cluster.log().count(LOGGED) == logged + 1
    row = listed(db)
    assert row["plan"] == "stock" and "failed with SQLSTATE 22P02" in row["note"]
    assert "has failed under qjoin's plan" in db.explain_text(QUERY)


def test_the_cached_plans_of_all_sessions_follow(cluster, db, database):
    with cluster.connect(database) as other:
        for session in [db, other]:
            session.set({"qjoin.enabled": "on", **SERIAL})
            session.run(f"PREPARE p AS {QUERY}; EXPLAIN EXECUTE p")
        fails(db, "EXECUTE p")
        assert db.value("EXECUTE p") == other.value("EXECUTE p") == 9995


def test_an_error_that_a_function_catches_counts_too(db):
    db.run(f"""CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql
               AS $$ BEGIN RETURN ({QUERY}); EXCEPTION WHEN data_exception THEN RETURN NULL; END $$""")
    assert [db.value("SELECT total()") for _ in range(3)] == [None, 9995, 9995]


@pytest.mark.trials
def test_a_remembered_plan_that_meets_a_new_row_fails_once(db):
    db.run(f"{KEYS}; DELETE FROM setting WHERE id = 99")
    db.set(EAGER)
    query = "SELECT count(*) FROM keys(50000) k JOIN setting ON id = k WHERE value::int > 5"
    repeat_until_remembered(db, lambda: db.run(query))
    db.run("INSERT INTO setting VALUES (0, 'n/a')")
    fails(db, query)
    assert [db.value(query) for _ in range(10)] == [49994] * 10


def test_an_error_that_every_plan_would_meet_changes_nothing(db):
    db.run("CREATE TABLE child (id int REFERENCES a)")
    insert = "INSERT INTO child SELECT wanted.id FROM setting JOIN wanted USING (id)"
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        db.run(insert)
    assert "Order" in db.explain(insert)["QJoin"][0]


def test_a_pinned_plan_is_its_users_choice(db):
    pin(db, QUERY, "wanted, hash setting")
    fails(db, QUERY)
    fails(db, QUERY)


def test_an_update_that_meets_a_duplicate_only_in_qjoins_order_fails_once(db):
    db.run("""CREATE TABLE falling AS SELECT * FROM wanted WHERE id < 20000 ORDER BY id DESC;
              ALTER TABLE falling ADD PRIMARY KEY (id);
              ALTER TABLE setting ADD place int UNIQUE; UPDATE setting SET place = id + id / 50;
              CLUSTER setting USING setting_pkey; ANALYZE falling, setting""")
    update = """UPDATE setting SET place = place + 1 FROM falling
                WHERE falling.id = setting.id AND kind / 50 = 0"""
    with pytest.raises(psycopg.errors.UniqueViolation):
        db.run(update)
    db.run(update)


def test_a_pin_of_a_view_that_it_reads_does_not_keep_it_failing(db):
    db.run("CREATE VIEW totals AS SELECT count(*) FROM d JOIN e USING (id)")
    pin(db, "SELECT * FROM totals", "d, hash e")
    query = QUERY.replace("count(*)", "count(*), (TABLE totals)")
    fails(db, query)
    assert db.value(query) == 9995


def test_a_table_that_is_made_anew_does_not_keep_it_failing(db):
    job = f"""CREATE TEMP TABLE own (LIKE wanted INCLUDING ALL) ON COMMIT DROP; INSERT INTO own TABLE wanted;
              ANALYZE own; {QUERY.replace("wanted", "own")}"""
    fails(db, job)
    db.run(job)


def test_a_plan_that_one_role_has_made_and_another_runs_fails_once(db):
    db.run("GRANT SELECT ON setting, wanted TO visitor; SET qjoin.sample_pages = 0")
    db.set({"qjoin.cost_model": "cout"})
    db.run("""PREPARE p(int) AS SELECT count(*) FROM setting JOIN wanted USING (id) WHERE kind / $1 = 0;
              SET plan_cache_mode = force_generic_plan; EXECUTE p(50); SET ROLE visitor""")
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run("EXECUTE p(0)")
    for role in ["visitor", "postgres"]:
        db.run(f"SET ROLE {role}; DISCARD PLANS")
        assert "has failed under qjoin's plan" in db.explain_text("EXECUTE p(50)")


def test_an_error_deep_in_a_recursion_is_logged_once(cluster, db):
    db.run("""CREATE FUNCTION deep(n int) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
              RETURN (SELECT max(CASE WHEN n > 0 THEN deep(n - 1) ELSE 1 / n END) FROM d JOIN e USING (id));
              END $$""")
    before = len(cluster.log())
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run("SELECT deep(30)")
    assert cluster.log()[before:].count("qjoin changed the plan") == 1


def test_a_full_store_keeps_a_failure():
    settings = {**PRELOADED, **SERIAL, "qjoin.enabled": "on", "qjoin.max_statements": 100}
    with temporary_cluster(settings) as cluster, cluster.connect() as session:
        session.run(f"CREATE EXTENSION qjoin; {TABLES}; CREATE TABLE t AS SELECT 1 AS id")
        fails(session, QUERY)
        session.run("""DO $$ BEGIN FOR n IN 1..300 LOOP
                       EXECUTE format('SELECT id AS c%s FROM t JOIN t u USING (id)', n); END LOOP; END $$""")
        assert session.value(QUERY) == 9995


def test_a_cached_statement_with_a_row_value_fails_once(db):
    db.run(f"PREPARE p AS {QUERY.replace('count(*)', 'cardinality(array_agg(wanted))')}")
    fails(db, "EXECUTE p")
    assert db.value("EXECUTE p") == 9995


def test_a_plan_that_is_still_cached_with_qjoin_off_fails_once(db):
    db.run("SET qjoin.enabled = off")
    db.run(f"SET LOCAL qjoin.enabled = on; PREPARE p AS {QUERY}; EXPLAIN EXECUTE p")
    fails(db, "EXECUTE p")
    assert db.value("EXECUTE p") == 9995
