"""A rescue changes nothing but the time. Most of these force one with qjoin.debug_rescue."""

from collections import Counter

import psycopg
import pytest
from checks import (
    ABC,
    OFF,
    check_logged,
    is_waiting,
    meanwhile,
    rescues,
)
from conftest import SMALL_TABLES

from harness import interrupted
from harness.cluster import PRELOADED, temporary_cluster, temporary_folder
from harness.plans import nodes
from harness.stunts import STUNT

# A forced rescue comes after a count of calls. So these run on the clock that users have, and on nodes that
# the work clock has not wrapped.
pytestmark = [pytest.mark.rescue, pytest.mark.wall_clock]

FORCED = {"qjoin.debug_rescue": 1}
SEEDS = range(1, 13)


def with_stunt(deed):
    """A join whose rivals do this for each row of `a`."""
    return f"{ABC} WHERE stunt('{deed}', '', a.id)"


def test_every_kind_of_node_can_be_left_halfway(db):
    db.run(interrupted.SETUP)
    kinds = set()
    for settings, query in interrupted.QUERIES:
        with db.using({**interrupted.SETTINGS, **settings}):
            kinds |= {node["Node Type"] for node in nodes(db.explain(query)["Plan"])}
            with db.using(OFF):
                expected = Counter(db.rows(query))
            db.run("SELECT qjoin.rescues_reset()")
            for seed in range(1, 41):
                with db.using({"qjoin.debug_rescue": seed}):
                    assert Counter(db.rows(query)) == expected, (seed, query)
                    if seed % 8 == 0:
                        assert "QJoin Rescue" in db.explain_text(query, "ANALYZE, VERBOSE, BUFFERS")
            assert expected and rescues(db) == 45, query
    assert kinds >= interrupted.NODE_TYPES


AUDITED = """
CREATE TABLE audit (n serial, what text);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit (what) VALUES (concat_ws(' ', TG_WHEN, TG_OP, TG_LEVEL, coalesce(NEW, OLD)));
    RETURN coalesce(NEW, OLD); END $$;
CREATE FUNCTION count_new() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO audit (what) SELECT count(*) FROM changed JOIN c USING (id); RETURN NULL; END $$;
CREATE TABLE t (id int PRIMARY KEY, x int) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (30); CREATE TABLE high PARTITION OF t DEFAULT;
INSERT INTO t SELECT id, x FROM a; ANALYZE t;
CREATE TRIGGER counted AFTER UPDATE ON t REFERENCING NEW TABLE changed EXECUTE FUNCTION count_new();
""" + "".join(
    f"CREATE TRIGGER {when}_{level} {when} INSERT OR UPDATE OR DELETE ON t FOR EACH {level} EXECUTE FUNCTION note();"
    for when, level in [("before", "statement"), ("after", "row"), ("after", "statement")]
)


@pytest.mark.parametrize(
    "write",
    [
        "UPDATE t SET id = t.id + 100, x = c.x FROM b JOIN c ON c.id = b.x WHERE b.id = t.x RETURNING t.*, c.y",
        "UPDATE t SET (x) = (SELECT max(id) FROM d WHERE d.y = b.y) FROM b WHERE b.id = t.id RETURNING t.*",
        """WITH picked AS MATERIALIZED (SELECT b.id FROM b JOIN c ON c.id = b.x)
           DELETE FROM t USING picked p WHERE p.id = t.id RETURNING t.id""",
        """WITH picked AS MATERIALIZED (SELECT b.id FROM b JOIN c ON c.id = b.x)
           DELETE FROM t USING picked p WHERE p.id = t.id AND t.id < (SELECT max(id) FROM picked)
           RETURNING t.id, (SELECT count(*) FROM picked)""",
        """INSERT INTO t SELECT c.id, b.x FROM c JOIN b ON b.id = c.x
           ON CONFLICT (id) DO UPDATE SET x = t.x + excluded.x RETURNING *""",
    ],
)
def test_a_write_has_the_same_tag_triggers_returned_rows_and_result(db, write):
    db.run(AUDITED)

    def effects(settings):
        with db.using(settings), db.connection.transaction(force_rollback=True):
            cursor = db.connection.execute(write)
            seen = [cursor.statusmessage, Counter(cursor.fetchall())]
            return seen + [
                Counter(db.rows(query)) for query in ["TABLE t", "SELECT what FROM audit"]
            ]

    expected = effects(OFF)
    assert expected[1]
    for seed in SEEDS:
        assert effects({"qjoin.debug_rescue": seed}) == expected
    assert db.value("SELECT rescues FROM qjoin.rescues WHERE query = %s", write) == len(SEEDS)
    with db.using(FORCED):
        explained = db.explain(write, "ANALYZE, VERBOSE")
    assert explained["Plan"]["Node Type"] == "ModifyTable" and "QJoin Rescue" in explained


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_a_concurrent_update_has_the_same_result_and_locks(cluster, db, database, isolation):
    write = """UPDATE a SET y = a.y + s.id FROM b, (SELECT id FROM c OFFSET 0) s
               WHERE b.id = a.x AND s.id = b.x AND a.y < 100 RETURNING a.id, a.y"""
    db.run("CREATE TABLE saved AS TABLE a")

    def effects(settings, other):
        other.run("TRUNCATE a; INSERT INTO a TABLE saved")
        # One row then fails the condition, one loses its partner, and one only changes.
        other.run("""BEGIN; UPDATE a SET y = 500 WHERE id = 1; UPDATE a SET x = 40 WHERE id = 2;
                     UPDATE a SET y = 50 WHERE id = 3; DELETE FROM a WHERE id = 4""")
        is_blocked = lambda: other.value("SELECT pg_blocking_pids(%s)", db.pid)  # noqa: E731
        with db.using(settings), meanwhile(is_blocked, lambda: other.run("COMMIT")):
            db.run(f"BEGIN ISOLATION LEVEL {isolation}")
            try:
                changed = sorted(db.rows(write))
                free = [
                    other.rows(f"SELECT id FROM {table} ORDER BY id FOR UPDATE SKIP LOCKED")
                    for table in "ab"
                ]
                return changed, free
            except psycopg.errors.SerializationFailure as failure:
                return failure.sqlstate
            finally:
                db.run("ROLLBACK")

    with cluster.connect(database) as other:
        expected = effects(OFF, other)
        assert all(effects({"qjoin.debug_rescue": seed}, other) == expected for seed in range(1, 7))
    assert (expected == "40001") == (isolation != "READ COMMITTED")
    assert rescues(db) == (0 if isolation == "SERIALIZABLE" else 6)
    with db.using(FORCED):
        assert "QJoin Rescue" in db.explain(write, "ANALYZE")


def test_a_rival_reads_the_statements_snapshot(cluster, db, database):
    db.run(STUNT)
    query = with_stunt("wait for advisory lock 1")
    expected = Counter(db.rows(query))
    with cluster.connect(database) as other, db.using(FORCED):
        other.run("SELECT pg_advisory_lock(1)")
        change = "BEGIN; DELETE FROM b; DELETE FROM c; COMMIT; SELECT pg_advisory_unlock(1)"
        with meanwhile(lambda: is_waiting(other, db, "PgSleep"), lambda: other.run(change)):
            assert Counter(db.rows(query)) == expected
    assert rescues(db) == 1


@pytest.mark.parametrize("counts_work", ["off", "on"])
def test_a_rival_waits_for_no_lock(cluster, db, database, counts_work):
    db.set({"qjoin.debug_work_clock": counts_work})
    db.run(STUNT)
    query = with_stunt("lock d")
    with cluster.connect(database) as other, db.using(FORCED):
        assert db.rows(query) and rescues(db) == 1
        other.run("BEGIN; LOCK d")
        assert db.rows(query) and rescues(db) == 1


@pytest.mark.parametrize("deed", ["fail", "speak", "seem cancelled"])
def test_a_rival_that_fails_or_speaks_is_only_dropped(db, deed):
    db.run(STUNT)
    query = with_stunt(deed)
    expected = Counter(db.rows(query))
    with db.using(FORCED):
        assert "QJoin Rescue" in db.explain(query.replace("WHERE", "WHERE a.id < 0 AND"), "ANALYZE")
    db.run("SELECT qjoin.rescues_reset()")
    for seed in SEEDS:
        with db.using({"qjoin.debug_rescue": seed}):
            assert Counter(db.rows(query)) == expected
    assert (rescues(db), db.notices) == (0, [])


def test_holding_rows_back_computes_none_that_the_caller_does_not_read(db):
    query = "SELECT 1 / (a.id - 2) FROM a JOIN b USING (id) ORDER BY a.id"
    db.set({"enable_sort": "off", "enable_hashjoin": "off"})
    db.run(f"DO $$ DECLARE n int; BEGIN {query} INTO n; END $$")
    assert "QJoin No Rescue" not in db.explain(query.replace("- 2", "+ 2"), "ANALYZE")
    assert db.explain(query)["QJoin"][0]["Solver"] == "exact"
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.run(query)


def test_statements_inside_a_function_are_rescued_though_its_caller_is_not(db):
    db.run("""CREATE FUNCTION inner_join(int) RETURNS SETOF int STABLE PARALLEL SAFE STRICT LANGUAGE sql
               AS 'SELECT c.id FROM b JOIN c USING (x) WHERE b.id = $1 ORDER BY 1'""")
    query = "SELECT a.id, inner_join(a.id) FROM a JOIN d USING (id)"
    with db.using(OFF):
        expected = Counter(db.rows(query))
    # From version 18, an SQL function keeps its plans.
    db.run("DISCARD PLANS")
    for seed in SEEDS:
        with db.using({"qjoin.debug_rescue": seed}):
            assert Counter(db.rows(query)) == expected
    assert db.value("SELECT count(*) FROM qjoin.rescues") == 1


def test_a_cancel_and_a_timeout_end_the_statement_while_a_rival_runs(cluster, db):
    db.run(STUNT)
    query = with_stunt("sleep")
    db.set(FORCED)
    with (
        cluster.connect() as admin,
        meanwhile(lambda: is_waiting(admin, db, "PgSleep"), db.connection.cancel_safe),
        pytest.raises(psycopg.errors.QueryCanceled, match="user request"),
    ):
        db.run(query)
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        db.run(f"SET LOCAL statement_timeout = 200; {query}")
    assert db.rows(ABC) and rescues(db) == 1


def test_a_recovery_conflict_during_a_race_spares_the_session():
    with temporary_cluster() as primary, temporary_folder() as standby, primary.connect() as writer:
        writer.run(f"CREATE EXTENSION qjoin; {SMALL_TABLES} {STUNT}")
        standby.follow(primary)
        with (
            standby.started({**PRELOADED, "max_standby_streaming_delay": 0}),
            standby.connect() as reader,
            standby.connect() as observer,
        ):
            reader.set({"qjoin.enabled": "on", "qjoin.rescue": "on", **FORCED})
            with (
                meanwhile(
                    lambda: is_waiting(observer, reader, "PgSleep"),
                    lambda: writer.run("BEGIN; LOCK a; COMMIT"),
                ),
                pytest.raises(psycopg.errors.SerializationFailure, match="canceling statement"),
            ):
                reader.run(with_stunt("sleep"))
            assert reader.rows(ABC) and rescues(reader) == 1


@pytest.mark.soak
def test_10000_rescues_leak_no_memory_pin_or_file(db):
    db.run("CREATE EXTENSION pg_buffercache; SET work_mem = 64")
    db.run("BEGIN")
    spills = "SELECT count(*) FROM (SELECT repeat('x', 900) || c.id FROM c JOIN node USING (id) ORDER BY 1) s"

    def run(count):
        db.run(f"""DO $$ BEGIN FOR i IN 1..{count} LOOP
                       PERFORM set_config('qjoin.debug_rescue', i::text, false);
                       PERFORM FROM d JOIN e USING (id);
                       IF i % 20 = 0 THEN PERFORM ({spills}), repeat('x', 900) FROM c JOIN node USING (id); END IF;
                   END LOOP; END $$; RESET qjoin.debug_rescue""")

    run(1000)
    before = db.status("RssAnon")
    run(10_000)
    assert db.status("RssAnon") - before < 1024 and rescues(db) >= 11_000
    assert db.value("SELECT count(*) FROM pg_ls_tmpdir()") == 0
    pinned = """SELECT count(*) FROM pg_buffercache WHERE pinning_backends > 0
                AND reldatabase = (SELECT oid FROM pg_database WHERE datname = current_database())
                AND relfilenode >= 16384"""
    assert db.value(pinned) == 0 and db.value("SELECT pg_current_xact_id_if_assigned()") is None
    db.run("COMMIT")
    assert db.notices == []


def test_held_rows_obey_work_mem(db):
    db.run("SET work_mem = '1MB'")
    wide = "SELECT length(pad) FROM wide_rows() pad"
    db.run("""CREATE FUNCTION wide_rows() RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN
                  RETURN QUERY SELECT repeat('x', 100000) || c.id FROM c JOIN node USING (id); END $$""")
    db.run(ABC)
    before = db.status("VmHWM")
    for settings in [{}, FORCED]:
        with db.using(settings):
            assert len(db.rows(wide)) == 200
    assert rescues(db) >= 1 and db.status("VmHWM") - before < 10_000


def test_other_extensions_record_a_rescued_statement_once(recorded):
    cluster, session = recorded
    session.run(SMALL_TABLES)
    session.set({"qjoin.rescue": "on", "qjoin.auto_tune": "off"})
    session.set({"pgaudit.log": "read, write", "auto_explain.log_analyze": "on"})
    statements = [f"{ABC} WHERE a.id IS NOT NULL", "UPDATE a SET y = b.y FROM b WHERE b.id = a.x"]
    for seed in SEEDS:
        session.set({"qjoin.debug_rescue": seed})
        counts = [session.connection.execute(statement).rowcount for statement in statements]
    log = cluster.log()
    assert rescues(session) == 2 * len(SEEDS)
    for statement, count in zip(statements, counts, strict=True):
        counted = session.rows(
            "SELECT plans, calls, rows FROM pg_stat_statements WHERE query = %s", statement
        )
        assert counted == [(len(SEEDS), len(SEEDS), len(SEEDS) * count)]
        check_logged(session, log, statement, len(SEEDS))
