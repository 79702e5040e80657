"""A statement that repeats gets a faster plan by itself. core/tests has the schedule."""

import psycopg
import pytest
from checks import (
    FEW,
    KEYS,
    OFF,
    OVERESTIMATED,
    SERIAL,
    UNHEDGED,
    WORK_CLOCK,
    listed,
    repeat_until,
    repeat_until_remembered,
    runaway,
    solver,
    work,
    work_of,
)

from harness import cases
from harness.cluster import PRELOADED, temporary_cluster, temporary_folder
from harness.stunts import STUNT

pytestmark = pytest.mark.trials

QUERY = f"SELECT sum(k + n) FROM {FEW}"


@pytest.fixture
def db(db):
    db.run(OVERESTIMATED)
    db.set(SERIAL)
    return db


def rows_scanned(session, run):
    """The rows of `big` that a run reads in sequence. The least of three leaves out trials."""

    def once():
        read = "SELECT seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = 'big'"
        with session.connection.transaction():
            before = session.value(read)
            run()
            return session.value(read) - before

    return min(once() for _ in range(3))


def loop(body):
    return f"DO $$ DECLARE r record; wanted int := 3; BEGIN {body}; END $$"


STATEMENTS = {
    "select": ("", QUERY),
    "insert": (
        "CREATE TABLE log (at serial, id int)",
        f"INSERT INTO log (id) SELECT id FROM {FEW}",
    ),
    "update": ("", "UPDATE big SET n = n + 1 FROM few(3) k WHERE id = k"),
    "delete": ("", "DELETE FROM big USING few(3) k WHERE id = k - 10"),
    "merge": ("", "MERGE INTO big USING few(3) k ON id = k WHEN MATCHED THEN UPDATE SET n = k"),
    "locking": ("", f"SELECT id FROM {FEW} FOR UPDATE OF big"),
    "job queue": (
        "",
        f"""WITH next AS (SELECT id FROM {FEW} ORDER BY n LIMIT 2 FOR UPDATE OF big SKIP LOCKED),
            taken AS (UPDATE big SET n = n + 1 FROM next WHERE big.id = next.id RETURNING big.id)
            SELECT count(*) FROM taken""",
    ),
    "cursor": (
        "",
        f"DECLARE c NO SCROLL CURSOR FOR SELECT id FROM {FEW} ORDER BY n; FETCH 2 c; CLOSE c",
    ),
    "scrolling": (
        "",
        f"DECLARE c SCROLL CURSOR FOR {QUERY}; FETCH ALL c; FETCH BACKWARD 1 c; CLOSE c",
    ),
    "loop": ("", loop("FOR r IN SELECT id FROM few(wanted) k JOIN big ON id = k LOOP END LOOP")),
    "select into": ("", loop(f"{QUERY} INTO r")),
    "temporary table": ("CREATE TEMP TABLE own AS TABLE d", f"{QUERY} JOIN own USING (id)"),
    "custom plan": (f"PREPARE p(int) AS {QUERY.replace('3', '$1')}", "EXECUTE p(3)"),
    "generic plan": (
        f"SET plan_cache_mode = force_generic_plan; PREPARE p(int) AS {QUERY.replace('3', '$1')}",
        "EXECUTE p(3)",
    ),
    "row security": (
        """ALTER TABLE big ENABLE ROW LEVEL SECURITY; GRANT SELECT ON big TO visitor; SET app.n = 0;
           CREATE POLICY own ON big USING (n = current_setting('app.n')::int); SET ROLE visitor""",
        QUERY,
    ),
}


@pytest.mark.parametrize("kind", STATEMENTS)
def test_each_kind_of_statement_gets_the_faster_plan(db, kind):
    setup, statement = STATEMENTS[kind]
    db.run(setup or "SELECT")

    def run():
        db.run(statement)

    with db.using({"qjoin.auto_tune": "off"}):
        assert rows_scanned(db, run) >= 150_000
    repeat_until_remembered(db, run)
    assert rows_scanned(db, run) == 0
    assert listed(db)["source"] == "remembered" and db.notices == []
    assert db.value("SELECT count(*) FROM qjoin.rescues") == 0


def test_copy_and_a_drivers_fetch_size(db):
    def copy():
        with db.connection.cursor().copy(
            f"COPY (SELECT id FROM {FEW} ORDER BY n, 1) TO STDOUT"
        ) as rows:
            assert b"".join(rows) == b"1\n2\n3\n"

    def fetch():
        wire = db.wire()
        query = wire.parse(b"SELECT id FROM few($1) k JOIN big ON id = k ORDER BY n")
        assert wire.send(query, wire.bind(b"", b"3"), *[wire.execute(b"", 2)] * 2) == 3

    for run in [copy, fetch]:
        db.run("SELECT qjoin.statements_reset()")
        repeat_until_remembered(db, run)
        assert rows_scanned(db, run) == 0


def test_a_parallel_plan(db):
    db.run("""RESET max_parallel_workers_per_gather; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
              SET min_parallel_table_scan_size = 0""")
    assert "Gather" in db.explain_text(QUERY)
    repeat_until_remembered(db, lambda: db.run(QUERY))
    assert "Seq Scan" not in db.explain_text(QUERY) and db.value(QUERY) == 6


def test_a_standby():
    with temporary_cluster() as primary, temporary_folder() as standby:
        primary.psql(f"CREATE EXTENSION qjoin; {OVERESTIMATED}")
        standby.follow(primary)
        with (
            standby.started(
                {**PRELOADED, **WORK_CLOCK, "qjoin.enabled": "on", "qjoin.rescue": "on"}
            ),
            standby.connect() as session,
        ):
            repeat_until_remembered(session, lambda: session.run(QUERY))
            assert solver(session, QUERY) == "remembered" and listed(session)["plan"]


def test_a_statement_that_always_ends_in_a_timeout(db):
    db.run(f"{STUNT} COST 1")
    slowly = (
        "stunt(CASE WHEN id > 3 THEN 'nap' ELSE '' END, CASE WHEN id > 3 THEN 'nap' ELSE '' END)"
    )
    query, results = f"SELECT k + n FROM {FEW} WHERE {slowly} IS NOT NULL FOR UPDATE OF big", []

    def run():
        try:
            results.append(db.rows(f"SET LOCAL statement_timeout = 150; {query}; {query}"))
        except psycopg.errors.QueryCanceled:
            results.append(None)

    repeat_until(lambda: results[-1] is not None, run)
    assert results[:2] == [None, None] and sorted(db.rows(query)) == [(1,), (2,), (3,)]


def test_all_sessions_of_a_role_get_the_plan_and_explain_shows_it(cluster, db, database):
    db.run("GRANT SELECT ON big TO visitor")
    with cluster.connect(database) as other, cluster.connect(database, "visitor") as visitor:
        for session in [other, visitor]:
            session.set({"qjoin.enabled": "on", **SERIAL})
        other.run(f"PREPARE p AS {QUERY}; EXECUTE p")
        repeat_until_remembered(db, lambda: db.run(QUERY))
        assert solver(other, "EXECUTE p") == solver(other, QUERY.replace("3", "9")) == "remembered"
        assert solver(visitor, QUERY) == "exact"
        for settings, expected in [
            ({"qjoin.auto_tune": "off"}, "exact"),
            ({"qjoin.rescue": "off"}, "exact"),
            ({"qjoin.rescue": "off", "qjoin.auto_tune": "on"}, "remembered"),
        ]:
            with other.using(settings):
                assert solver(other, "EXECUTE p") == expected
        db.run("SELECT qjoin.statements_reset()")
        assert solver(other, "EXECUTE p") == "exact"


def test_a_plan_that_no_longer_fits_or_no_longer_wins_is_dropped(db):
    db.set({"qjoin.rescue": "off", "qjoin.auto_tune": "on"})
    repeat_until_remembered(db, lambda: db.run(QUERY))
    db.run("BEGIN; ALTER TABLE big DROP CONSTRAINT big_pkey")
    assert db.value(QUERY) == 6 and listed(db)["source"] == "search"
    db.run("ROLLBACK")

    repeat_until_remembered(db, lambda: db.run(QUERY))
    db.run("""DELETE FROM big WHERE id > 3; INSERT INTO big SELECT generate_series(4, 300), 0;
              ALTER FUNCTION few ROWS 1e6""")
    db.run("VACUUM FULL ANALYZE big")
    many = QUERY.replace("3", "200000")
    repeat_until(lambda: "lookup" not in (listed(db)["plan"] or ""), lambda: db.run(many))


def test_stocks_plan_comes_back_where_qjoins_is_slower(db):
    db.run("""CREATE TABLE whole AS SELECT id, id AS x, id / 5 AS part FROM generate_series(1, 100000) id;
              CREATE TABLE twin AS TABLE whole; CREATE TABLE wanted AS SELECT 7 AS part;
              CREATE INDEX ON whole (part); CREATE INDEX ON twin (id); ANALYZE whole, twin, wanted""")
    query = """SELECT count(*) FROM whole JOIN twin ON twin.id = whole.id AND twin.x = whole.x
               JOIN wanted ON wanted.part = whole.part"""
    # This cost model sees no index, and starts with the join that seems to have one row.
    db.set({"qjoin.cost_model": "cout", "qjoin.sample_pages": 0, "qjoin.rescue": "off"})
    assert work(db, query) > 100 * work(db, query, OFF)
    db.set({"qjoin.auto_tune": "on"})
    repeat_until(lambda: listed(db)["source"] == "remembered", lambda: db.run(query))
    assert listed(db)["plan"] == "stock"
    with db.using(OFF):
        stock = db.explain(query)["Plan"]
    assert db.explain(query)["Plan"] == stock


def test_a_rescued_statement_is_in_the_same_store(db):
    db.run(KEYS)
    db.set(UNHEDGED)
    db.run(runaway())
    row = listed(db)
    assert (row["query"], row["calls"], row["source"]) == (runaway(), 1, "remembered")
    db.run("SELECT qjoin.statements_reset()")
    assert db.rows("TABLE qjoin.rescues") == []


@pytest.mark.parametrize(
    "name",
    [
        "lock-files-through-mapping-believed-empty",
        pytest.param("newest-payments-of-a-dormant-wallet", marks=pytest.mark.soak),
        "recursive-cte-overestimated",
        "tenant-and-date-range-overestimated",
    ],
)
def test_a_reported_case_gets_a_plan_that_does_far_less_work(db, name):
    case = cases.read(name)
    with db.using(OFF):
        case.load(db)
    before = work(db, case.query)

    def is_mended():
        if listed(db)["source"] != "remembered":
            return False
        explained = db.explain(case.query, "ANALYZE, TIMING OFF")
        return (
            explained["QJoin"][0].get("Solver") == "remembered"
            and work_of(explained["Plan"]) < before / 4
        )

    repeat_until(is_mended, lambda: db.run(case.query))
