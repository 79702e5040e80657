"""A plan that runs away is replaced while it runs, and the winner is remembered."""

import psycopg
import pytest
from checks import ABC, KEYS, OFF, UNHEDGED, pin, pin_used, rescues, runaway

from harness import cases
from harness.plans import nodes


@pytest.fixture
def db(db, database):
    db.run(f"""{KEYS}; CREATE TABLE target AS SELECT id, 0 AS n FROM generate_series(1, 9000) id;
               ALTER TABLE target ADD PRIMARY KEY (id); ANALYZE target;
               ALTER DATABASE {database} SET qjoin.enabled = on;
               ALTER DATABASE {database} SET qjoin.disabled_hedges = 'all'""")
    db.set(UNHEDGED)
    return db


def solver(session, query):
    return session.explain(query)["QJoin"][0].get("Solver")


def stats(session):
    return dict(session.rows("SELECT name, count FROM qjoin.stats WHERE kind = 'rescue'"))


def test_explain_shows_the_plan_that_answered_and_why(db):
    db.run("SELECT qjoin.stats_reset(); SET client_min_messages = debug1")
    assert "Nested Loop" in db.explain_text(runaway())
    explained = db.explain(runaway(), "ANALYZE")
    [join] = [node for node in nodes(explained["Plan"]) if "Join Type" in node]
    assert join["Node Type"] != "Nested Loop" and join["Actual Rows"] == 9000
    rescue = explained["QJoin Rescue"]
    assert "times the planned rows" in rescue["Evidence"] and "a plan" in rescue["Winner"]
    assert 0 < rescue["Abandoned After"] < explained["Execution Time"]
    assert len([notice for notice in db.notices if "qjoin rescued a statement" in notice]) == 1
    assert stats(db) == {"rescued": 1, "in_vain": 0, "remembered": 0}
    row = db.record("SELECT *, last_at <= clock_timestamp() AS is_past FROM qjoin.rescues")
    assert runaway() in row["query"] and row["rescues"] == 1 and row["is_past"]
    assert (
        row["abandoned_ms"] == pytest.approx(rescue["Abandoned After"], abs=0.002)
        and row["run_ms"] > 0
    )


@pytest.mark.parametrize("form", ["TEXT", "XML", "YAML"])
def test_the_other_formats_and_explain_execute(db, form):
    db.run(f"PREPARE p AS {runaway()}")
    text = db.explain_text("EXECUTE p", f"ANALYZE, FORMAT {form}")
    assert text.replace("-", " ").count("QJoin Rescue") == 1 + (form == "XML")
    assert "Nested Loop" not in text


FUNCTION = "CREATE FUNCTION f(size int) RETURNS {} LANGUAGE {} AS $$ {} $$; SELECT * FROM f(9000)"
PAIRS = runaway(output="k")
STATEMENTS = {
    "simple": runaway(),
    "generic": f"SET plan_cache_mode = force_generic_plan; PREPARE p AS {runaway('$1')}; EXECUTE p(9000)",
    "select into": FUNCTION.format(
        "int", "plpgsql", f"DECLARE n int; BEGIN {runaway('size')} INTO n; RETURN n; END"
    ),
    "return query": FUNCTION.format(
        "SETOF bigint", "plpgsql", f"BEGIN RETURN QUERY {runaway('size')}; END"
    ),
    "sql function": FUNCTION.format("bigint", "sql", runaway("size")),
    "create table as": f"CREATE TABLE made AS {PAIRS}; SELECT count(*) FROM made",
    "insert": f"INSERT INTO a (id) SELECT -k FROM ({PAIRS}) p; SELECT count(*) FROM a WHERE id < 0",
    "update": f"UPDATE target SET n = n + 1 FROM ({PAIRS}) p WHERE id = k; SELECT sum(n) FROM target",
    "delete": f"DELETE FROM target USING ({PAIRS}) p WHERE id = k; SELECT 9000 - count(*) FROM target",
}


@pytest.mark.parametrize("kind", STATEMENTS)
def test_each_kind_of_statement_is_rescued_and_its_plan_can_be_pinned(cluster, db, database, kind):
    assert cluster.psql(STATEMENTS[kind], database) == "9000\n"
    assert rescues(db) == 1
    db.run("SELECT qjoin.pin(query, plan) FROM qjoin.rescues; SELECT qjoin.rescues_reset()")
    db.run("DROP FUNCTION IF EXISTS f; DROP TABLE IF EXISTS made; DELETE FROM a WHERE id < 0")
    cluster.psql(STATEMENTS[kind], database)
    assert rescues(db) == 0 and db.value("SELECT uses FROM qjoin.pins") == 1


def test_a_drivers_prepared_statement(cluster, db, database):
    with psycopg.connect(cluster.conninfo(database)) as connection:
        for _ in range(8):
            cursor = connection.execute(runaway("%(size)s"), {"size": 9000}, prepare=True)
            assert cursor.fetchall() == [(9000,)]
    assert rescues(db) >= 1


def test_the_next_run_starts_with_the_winner_in_any_session_of_that_role(cluster, db, database):
    with cluster.connect(database) as other, cluster.connect(database, "visitor") as visitor:
        other.run(f"PREPARE p AS {runaway()}")
        assert solver(other, "EXECUTE p") == "exact"
        db.run(f"SELECT qjoin.stats_reset(); {runaway()}")
        assert solver(other, "EXECUTE p") == solver(other, runaway(5)) == "remembered"
        assert other.value("EXECUTE p") == 9000 and stats(db)["remembered"] == 1
        assert solver(visitor, runaway()) == "exact"
        with other.using({"qjoin.rescue": "off"}):
            assert solver(other, "EXECUTE p") == "exact"
        db.run("SELECT qjoin.rescues_reset()")
        assert solver(other, "EXECUTE p") == "exact"


def test_other_values_undo_a_remembered_plan(db):
    db.set({"enable_hashjoin": "off"})
    # The usual plan reads the CTE up to each key, and the winner reads all of it once.
    query = """WITH RECURSIVE wide AS (SELECT 1 AS id UNION ALL SELECT id + 1 FROM wide WHERE id < 300000)
               SELECT count(*) FROM keys({}) k WHERE EXISTS (SELECT FROM wide WHERE id = k)"""
    assert db.value(query.format(30_000)) == 30_000
    assert solver(db, query.format(1)) == "remembered"
    assert db.explain(query.format(1), "ANALYZE")["QJoin Rescue"]["Winner"] == "the usual plan"
    assert solver(db, query.format(1)) == "exact"


def test_a_limit_that_waits_for_a_rare_key_is_answered_by_a_lookup(warehouse):
    query = """SELECT sale.id FROM sale JOIN product ON product.id = sale.product_id
               WHERE lower(product.name) = 'product 7' ORDER BY sale.id DESC LIMIT 15"""
    warehouse.run("SELECT qjoin.rescues_reset(); SET max_parallel_workers_per_gather = 0")
    rescue = warehouse.explain(query, "ANALYZE, TIMING OFF")["QJoin Rescue"]
    warehouse.run("SELECT qjoin.rescues_reset()")
    assert rescue["Winner"] == "a plan that ignores the LIMIT"


def test_a_hopeless_plan_gives_way_to_a_rival_whose_cost_is_overestimated(db):
    db.run("""CREATE FUNCTION dear(int) RETURNS int STABLE COST 1e6 LANGUAGE plpgsql
              AS 'BEGIN RETURN $1; END'""")
    assert db.value(runaway(output="count(dear(k))")) == 9000 and rescues(db) == 1


def test_a_race_in_vain_is_not_repeated(db):
    query = "SELECT count(*) FROM keys(2500) k JOIN keys(2500) l ON (k + l) % 7 = 0"
    db.run("SELECT qjoin.stats_reset()")
    for _ in range(3):
        db.run(query)
    assert stats(db)["in_vain"] + stats(db)["rescued"] == 1


def test_a_wait_is_no_evidence(db):
    db.run("""CREATE FUNCTION rest(int) RETURNS bool STABLE LANGUAGE plpgsql
              AS 'BEGIN PERFORM pg_sleep(0.01); RETURN true; END'""")
    query = "SELECT count(*) FROM d JOIN node ON node.a + 0 = d.id WHERE rest(d.id)"
    db.run(f"{query}; SELECT qjoin.rescues_reset(), qjoin.stats_reset(); {query}")
    assert sum(stats(db).values()) == 0


def test_the_memory_is_bounded(db):
    db.set({"qjoin.debug_rescue": 1})
    for number in range(200):
        db.run(f"SELECT count(*) FROM d x{number} JOIN e USING (id)")
    listed = [query for (query,) in db.rows("SELECT query FROM qjoin.rescues ORDER BY last_at")]
    assert len(listed) == 128 and "x199" in listed[-1]


def test_others_see_no_text_and_reset_nothing(db):
    db.run(f"{runaway()}; SET ROLE visitor")
    assert db.rows("SELECT query, plan FROM qjoin.rescues") == [("<insufficient privilege>", None)]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        db.run("SELECT qjoin.rescues_reset()")
    db.run(runaway(output="max(k)"))
    assert db.rows("SELECT query FROM qjoin.rescues WHERE plan IS NOT NULL") == [
        (runaway(output="max(k)"),)
    ]


def test_without_preloading_a_session_has_its_own_memory(plain_server):
    with plain_server.connect() as session:
        session.run(f"LOAD 'qjoin'; {KEYS}")
        session.set({"qjoin.enabled": "on", **UNHEDGED})
        assert session.value(runaway()) == 9000 and solver(session, runaway()) == "remembered"


LEFT_ALONE = {
    "switched off": f"SET qjoin.rescue = off; {ABC}",
    "qjoin off": f"SET qjoin.enabled = off; {ABC}",
    "volatile": f"{ABC} WHERE random() < 2",
    "sequence": f"CREATE TABLE t (n serial, x int); INSERT INTO t (x) SELECT a.x {ABC[8:]}",
    "sample": "SELECT * FROM a TABLESAMPLE SYSTEM (100) JOIN b USING (id)",
    "cursor": f"BEGIN; DECLARE c CURSOR FOR {ABC}; FETCH ALL c; COMMIT",
    "loop": f"DO $$ DECLARE r record; BEGIN FOR r IN {ABC} LOOP END LOOP; END $$",
    "copy": f"COPY ({ABC}) TO STDOUT",
    "locking": f"{ABC} FOR UPDATE",
    "locking subquery": "SELECT * FROM a JOIN (SELECT * FROM b FOR SHARE) b USING (id)",
    "writing CTE": f"WITH gone AS (DELETE FROM d) {ABC}",
    "merge": "MERGE INTO a USING b ON a.id = b.id WHEN MATCHED THEN DELETE",
    "serializable": f"BEGIN ISOLATION LEVEL SERIALIZABLE; {ABC}; COMMIT",
    "settings": f"{ABC} WHERE current_setting('transaction_read_only') = 'off'",
    "forced": f"SET qjoin.force_order = 'a, b, c'; {ABC}",
    "pinned": f"SELECT qjoin.pin('{ABC}', 'a, b, c'); {ABC}",
    "parallel": """SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                    SELECT count(*) FROM target JOIN target other USING (id)""",
    "foreign": """CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
                  CREATE FOREIGN TABLE far (id int) SERVER files OPTIONS (filename '/dev/null');
                  SELECT * FROM far JOIN a USING (id)""",
}


@pytest.mark.parametrize("kind", LEFT_ALONE)
def test_what_is_left_alone(cluster, db, database, kind):
    control = "SELECT * FROM d JOIN e USING (id) WHERE current_setting('app.tenant', true) IS NULL"
    cluster.psql(f"SET qjoin.debug_rescue = 1; {control}; {LEFT_ALONE[kind]}", database)
    assert db.rows("SELECT query FROM qjoin.rescues") == [(control,)]


def test_a_pin_beats_the_memory(db):
    db.run(runaway())
    assert pin(db, runaway(), "k, merge l") == pin_used(db, runaway())


@pytest.mark.parametrize(
    "name",
    [
        "generic-plan-two-unnested-key-arrays",
        "generic-plan-optional-filters",
        "views-over-latest-row-windows",
        "overlap-join-to-unnested-multirange",
    ],
)
def test_a_reported_case_is_rescued_at_default_settings(db, name):
    case = cases.read(name)
    db.set({"max_parallel_workers_per_gather": 0, "qjoin.disabled_hedges": ""})
    with db.using(OFF):
        db.run(case.setup)
    db.run(f"{case.session_setup}; SELECT qjoin.rescues_reset()")
    assert "QJoin Rescue" in db.explain(case.query, "ANALYZE, TIMING OFF")
    assert solver(db, case.query) == "remembered"
