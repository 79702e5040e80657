"""An automatic trial has no effect beside its time."""

import psycopg
import pytest
from checks import (
    FEW,
    OFF,
    OVERESTIMATED,
    SERIAL,
    WORK_CLOCK,
    check_logged,
    is_waiting,
    listed,
    meanwhile,
    repeat_until,
    repeat_until_remembered,
)

from harness.stunts import STUNT

pytestmark = pytest.mark.trials

QUERY = f"SELECT sum(k + n) FROM {FEW}"
EAGER = {**SERIAL, "qjoin.auto_tune_share": 1, "qjoin.auto_tune": "on", "qjoin.rescue": "off"}
# The other sessions leave the trials to one that has begun them for this many runs.
CLAIMED_RUNS = 30


@pytest.fixture
def db(db):
    db.run(f"{OVERESTIMATED} {STUNT}")
    db.set(EAGER)
    return db


def with_stunt(deed):
    """The query, with trials that do what this SQL expression says."""
    return f"{QUERY} WHERE (SELECT stunt({deed}))"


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


@pytest.mark.parametrize("deed", ["'fail'", "'speak'", "'lock d'"])
def test_a_trial_that_fails_speaks_or_meets_a_lock_is_only_dropped(cluster, db, database, deed):
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK d")
        assert [db.value(with_stunt(deed)) for _ in range(15)] == [6] * 15
    assert has_tried(db) and listed(db)["source"] == "search"
    assert db.notices == []


def test_a_trial_does_not_count_towards_statement_timeout(db):
    db.run("SET statement_timeout = '3s'")
    repeat_until(
        lambda: listed(db)["trial_ms"] > 3000, lambda: db.run(with_stunt("'ignore cancels'"))
    )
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
    query = with_stunt("coalesce(current_setting('app.deed', true), '')")
    with cluster.connect(database) as victim, pytest.raises(error):
        victim.set({"qjoin.enabled": "on", "app.deed": function, **EAGER})
        repeat_until(lambda: False, lambda: victim.run(query))
    for _ in range(CLAIMED_RUNS):
        db.run(query)
    repeat_until_remembered(db, lambda: db.run(query))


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
    session.set(WORK_CLOCK)
    return recorded


def counts(session, condition):
    return session.rows(f"SELECT plans, calls, rows FROM pg_stat_statements WHERE {condition}")


def test_other_extensions_record_no_trial(recorded):
    cluster, session = recorded
    # The planner runs this function instead of inlining it, so its body is a statement of its own.
    body = "SELECT abs($1) - abs($1)"
    session.run(f"CREATE FUNCTION zero(int) RETURNS int IMMUTABLE LANGUAGE sql AS '{body}'")
    query = f"{QUERY} WHERE k > zero(1)"
    logged = len(cluster.log())
    runs = repeat_until_remembered(session, lambda: session.run(query)) + 1
    session.run(query)
    assert counts(session, f"queryid = {listed(session)['queryid']}") == [(runs, runs, runs)]
    inside = counts(session, "query LIKE 'SELECT abs%'")
    assert [calls for _, calls, _ in inside] == [runs]
    log = cluster.log()[logged:]
    for text in [query, body]:
        check_logged(session, log, text, runs)
