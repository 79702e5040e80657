"""An automatic trial has no effect beside its time."""

import psycopg
import pytest
from checks import (
    FEW,
    IN_RIVAL,
    OFF,
    OVERESTIMATED,
    SERIAL,
    check_logged,
    is_waiting,
    listed,
    meanwhile,
    repeat_until,
    repeat_until_remembered,
)

pytestmark = pytest.mark.trials

QUERY = f"SELECT sum(k + n) FROM {FEW}"
WATCHED = f"{QUERY} WHERE (SELECT in_rival(1))"
EAGER = {**SERIAL, "qjoin.auto_tune_share": 1, "qjoin.auto_tune": "on", "qjoin.rescue": "off"}


@pytest.fixture
def db(db):
    db.run(OVERESTIMATED)
    db.set(EAGER)
    return db


def has_tried(session):
    return listed(session)["trial_ms"] > 0


AUDITED = """
CREATE TABLE log (at serial, also int GENERATED ALWAYS AS IDENTITY, id int);
CREATE SEQUENCE fired;
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM nextval('fired'); RAISE NOTICE '% %', TG_WHEN, TG_OP; RETURN coalesce(NEW, OLD); END $$;
""" + "".join(
    f"""CREATE TRIGGER {when}_{level} {when} INSERT OR UPDATE OR DELETE ON {table}
        FOR EACH {level} EXECUTE FUNCTION note();"""
    for table in ["big", "log"]
    for when in ["before", "after"]
    for level in ["row", "statement"]
)


@pytest.mark.parametrize(
    "write",
    [
        f"INSERT INTO log (id) SELECT id FROM {FEW} ORDER BY 1 RETURNING at - also, id",
        "UPDATE big SET n = nextval('log_at_seq') * 0 + k FROM few(3) k WHERE id = k RETURNING id, n",
        "DELETE FROM big USING few(3) k WHERE id = k RETURNING id",
        "MERGE INTO big USING few(3) k ON id = k - 1 WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (0, k)",
        f"SELECT id FROM {FEW} ORDER BY n, id LIMIT 2 FOR UPDATE OF big",
        """WITH gone AS (DELETE FROM big USING few(3) k WHERE id = k RETURNING id),
            unread AS (INSERT INTO log (id) SELECT id FROM gone) SELECT id FROM gone""",
    ],
    ids=["insert", "update", "delete", "merge", "locking", "writing CTEs"],
)
def test_a_write_has_the_same_rows_triggers_sequences_and_locks(cluster, db, database, write):
    db.run(AUDITED)

    def effects():
        db.notices.clear()
        db.run(
            "BEGIN; SELECT setval(name, 1) FROM unnest('{fired, log_at_seq, log_also_seq}'::regclass[]) name"
        )
        cursor = db.connection.execute(write)
        seen = [cursor.statusmessage, sorted(cursor.fetchall()) if cursor.description else []]
        seen += [
            db.rows("""SELECT relation::regclass::text, mode FROM pg_locks
                       WHERE pid = pg_backend_pid() AND relation >= 16384 ORDER BY 1, 2"""),
            sorted(db.notices),
            db.rows(
                "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = 'public' ORDER BY 1"
            ),
            db.rows("SELECT * FROM big WHERE id < 5 ORDER BY 1"),
            other.rows("SELECT id FROM big WHERE id < 5 ORDER BY 1 FOR UPDATE SKIP LOCKED"),
        ]
        db.run("ROLLBACK")
        return seen

    def check():
        assert effects() == expected

    with cluster.connect(database) as other:
        with db.using(OFF):
            expected = effects()
        repeat_until_remembered(db, check)
        check()


@pytest.mark.parametrize(
    "deed", ["PERFORM 1 / 0", "RAISE NOTICE 'twice'", "PERFORM nextval('calls')", "PERFORM FROM d"]
)
def test_a_trial_that_fails_speaks_writes_or_meets_a_lock_is_only_dropped(
    cluster, db, database, deed
):
    db.run(f"CREATE SEQUENCE calls; {IN_RIVAL.format(deed)}")
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK d")
        assert [db.value(WATCHED) for _ in range(15)] == [6] * 15
    assert has_tried(db) and listed(db)["source"] == "search"
    assert db.notices == [] and not db.value("SELECT is_called FROM calls")


def test_a_trial_does_not_count_towards_statement_timeout(db):
    # Like JIT compilation, a program that the server waits for cannot be stopped.
    db.run("""CREATE FUNCTION deaf() RETURNS void LANGUAGE plpgsql
              AS $$ BEGIN COPY (SELECT WHERE false) TO PROGRAM 'sleep 3.5'; END $$""")
    db.run(IN_RIVAL.format("PERFORM deaf()"))
    db.run("SET statement_timeout = '3s'")
    repeat_until(lambda: listed(db)["trial_ms"] > 3000, lambda: db.run(WATCHED))
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        db.run(
            f"SET statement_timeout = 50; DO $$ BEGIN FOR i IN 1..100000 LOOP PERFORM ({QUERY}); END LOOP; END $$"
        )


@pytest.mark.parametrize(
    ("function", "error"),
    [("cancel", psycopg.errors.QueryCanceled), ("terminate", psycopg.errors.AdminShutdown)],
)
def test_a_session_can_be_cancelled_or_ended_in_a_trial_and_others_go_on_tuning(
    cluster, db, database, function, error
):
    end = f"PERFORM pg_{function}_backend(pg_backend_pid())"
    db.run(IN_RIVAL.format(f"IF current_setting('app.ends', true) = 'on' THEN {end}; END IF"))
    with cluster.connect(database) as victim, pytest.raises(error):
        victim.set({"qjoin.enabled": "on", "app.ends": "on", **EAGER})
        repeat_until(lambda: False, lambda: victim.run(WATCHED))
    repeat_until_remembered(db, lambda: db.run(WATCHED))


def test_a_trial_does_not_wait_for_a_row_that_another_session_has_locked(cluster, db, database):
    query = f"SELECT id FROM {FEW} ORDER BY n, id LIMIT 1 FOR UPDATE OF big"
    with cluster.connect(database) as other:
        other.run("BEGIN; UPDATE big SET n = 1 WHERE id IN (2, 3)")
        repeat_until_remembered(db, lambda: db.run(query))
        other.run("UPDATE big SET n = 1 WHERE id = 1")
        with (
            cluster.connect() as observer,
            meanwhile(
                lambda: is_waiting(observer, db, "transactionid"), lambda: other.run("COMMIT")
            ),
        ):
            assert db.rows(query) == [(1,)]


def test_concurrent_writers_lose_no_update(cluster, db, database):
    db.run(f"ALTER DATABASE {database} SET qjoin.enabled = on")
    script = "\\set one 1\nUPDATE big SET n = n + 1 FROM few(:one) k WHERE id = k;"
    runs = repeat_until_remembered(
        db,
        lambda: cluster.run(
            "pgbench", "-n", "-Mprepared", "-c6", "-t10", "-f-", database, stdin=script
        ),
    )
    assert db.value("SELECT sum(n) FROM big") == 60 * runs == listed(db)["calls"]


@pytest.fixture
def recorded(recorded):
    _, session = recorded
    session.run(OVERESTIMATED)
    session.set({"auto_explain.log_nested_statements": "on", "pgaudit.log": "read", **EAGER})
    return recorded


def counts(session, condition):
    return session.rows(f"SELECT plans, calls, rows FROM pg_stat_statements WHERE {condition}")


def test_other_extensions_record_no_trial(recorded):
    cluster, session = recorded
    logged = len(cluster.log())
    runs = repeat_until_remembered(session, lambda: session.run(QUERY)) + 1
    session.run(QUERY)
    assert counts(session, f"queryid = {listed(session)['queryid']}") == [(runs, runs, runs)]
    inside = counts(session, "NOT toplevel AND query LIKE 'SELECT generate_series%'")
    assert [calls for _, calls, _ in inside] == [runs]
    log = cluster.log()[logged:]
    for text in [QUERY, "SELECT generate_series(1, $1)"]:
        check_logged(session, log, text, runs)


def test_a_plan_that_a_function_has_cached_in_a_trial_is_recorded_when_it_runs_for_real(recorded):
    _, session = recorded
    session.run("""CREATE FUNCTION lowest() RETURNS int STABLE PARALLEL SAFE LANGUAGE plpgsql
                   AS 'BEGIN RETURN (SELECT min(id) FROM big); END'""")
    session.run(IN_RIVAL.format("PERFORM lowest()"))
    repeat_until_remembered(session, lambda: session.run(WATCHED))
    session.run("SELECT lowest(), lowest()")
    # No planning is counted, because the calls use the trial's plan.
    assert counts(session, "NOT toplevel AND query LIKE '%min(id)%'") == [(0, 2, 2)]
