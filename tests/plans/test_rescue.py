"""A plan that runs away is replaced while it runs, and the winner is remembered."""

import psycopg
import pytest
from checks import (
    ABC,
    KEYS,
    OFF,
    SERIAL,
    UNHEDGED,
    WORK_CLOCK,
    corrected,
    pin,
    pin_used,
    rescues,
    runaway,
    solver,
)

from harness import cases
from harness.plans import nodes
from harness.stunts import STUNT

pytestmark = pytest.mark.rescue


@pytest.fixture
def db(db, database):
    db.run(f"""{KEYS}; CREATE TABLE target AS SELECT id, 0 AS n FROM generate_series(1, 9000) id;
               ALTER TABLE target ADD PRIMARY KEY (id); ANALYZE target;
               ALTER DATABASE {database} SET qjoin.enabled = on;
               ALTER DATABASE {database} SET qjoin.disabled_hedges = 'all'""")
    db.set(UNHEDGED)
    return db


def winner(session, query):
    return session.explain(query, "ANALYZE, TIMING OFF").get("QJoin Rescue", {}).get("Winner")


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
    assert rescue["Abandoned After"] > 0
    assert len([notice for notice in db.notices if "qjoin rescued a statement" in notice]) == 1
    assert stats(db) == {"rescued": 1, "in_vain": 0, "remembered": 0}
    row = db.record("SELECT *, last_at <= clock_timestamp() AS is_past FROM qjoin.rescues")
    assert runaway() in row["query"] and row["rescues"] == 1 and row["is_past"]
    assert (
        row["abandoned_ms"] == pytest.approx(rescue["Abandoned After"], abs=0.002)
        and row["run_ms"] > 0
    )


@pytest.mark.wall_clock
def test_the_wall_clock_starts_a_rescue_too(db):
    """The first plan compares 10^12 pairs, which no machine gets through first."""
    db.run("SET statement_timeout = '5min'")
    explained = db.explain(runaway(1_000_000), "ANALYZE, TIMING OFF")
    assert 0 < explained["QJoin Rescue"]["Abandoned After"] < explained["Execution Time"]


def test_on_the_work_clock_a_rescue_takes_the_same_course_each_time(db):
    def course():
        db.run("SELECT qjoin.statements_reset()")
        return db.explain(runaway(), "ANALYZE")["QJoin Rescue"]

    # The first run also reads the catalogs.
    course()
    assert course() == course()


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
    db.run("SELECT qjoin.pin_statement(id) FROM qjoin.statements WHERE source = 'remembered'")
    db.run("SELECT qjoin.rescues_reset()")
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
    db.explain(query.format(1), "ANALYZE")
    assert solver(db, query.format(1)) == "exact"


def test_a_limit_that_waits_for_a_rare_key_is_answered_by_a_lookup(warehouse):
    """The product has only 20 sales, so the first plan would read them all."""
    query = """SELECT sale.id FROM sale JOIN product ON product.id = sale.product_id
               WHERE lower(product.name) = 'product 7' ORDER BY sale.id DESC LIMIT 25"""
    warehouse.set({**SERIAL, **WORK_CLOCK, "qjoin.rescue": "on", "qjoin.auto_tune": "off"})
    name = winner(warehouse, query)
    warehouse.run("SELECT qjoin.rescues_reset()")
    assert name == "a plan that ignores the LIMIT"


def test_a_hopeless_plan_gives_way_to_a_rival_whose_cost_is_overestimated(db):
    db.run(
        "CREATE FUNCTION dear(int) RETURNS int STABLE PARALLEL SAFE COST 1e6 LANGUAGE internal AS 'int4up'"
    )
    assert db.value(runaway(output="count(dear(k))")) == 9000 and rescues(db) == 1


def test_a_race_in_vain_is_not_repeated(db):
    query = "SELECT count(*) FROM keys(2500) k JOIN keys(2500) l ON (k + l) % 7 = 0"
    db.run("SELECT qjoin.stats_reset()")
    db.run(query)
    assert stats(db) == {"rescued": 0, "in_vain": 1, "remembered": 0}
    for _ in range(2):
        db.run(query)
    assert stats(db) == {"rescued": 0, "in_vain": 1, "remembered": 0}

    # It is the memory of that race which has kept the others from starting.
    db.run(f"SELECT qjoin.statements_reset(); {query}")
    assert stats(db)["in_vain"] == 2


def test_a_wait_is_no_evidence(db):
    db.run(STUNT)
    query = "SELECT count(*) FROM d JOIN node ON node.a + 0 = d.id WHERE stunt('', 'nap', d.id)"
    db.run(f"{query}; SELECT qjoin.rescues_reset(), qjoin.stats_reset(); {query}")
    assert sum(stats(db).values()) == 0
    assert {"QJoin", "QJoin Rescue", "QJoin No Rescue"} & db.explain(query, "ANALYZE").keys() == {
        "QJoin"
    }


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
        session.run(f"LOAD 'qjoin'; SET qjoin.rescue = on; {KEYS}")
        session.set({"qjoin.enabled": "on", **UNHEDGED, **WORK_CLOCK})
        assert session.value(runaway()) == 9000 and solver(session, runaway()) == "remembered"


USERS = """CREATE FUNCTION unlabelled(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
           CREATE FUNCTION wrapped(int) RETURNS int LANGUAGE sql RETURN unlabelled($1);
           CREATE FUNCTION plus(int, int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN $1 + $2; END';
           CREATE AGGREGATE total(int) (sfunc = plus, stype = int, parallel = safe);
           CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql RETURN $1 * 2;
           CREATE FUNCTION few(n int DEFAULT 5) RETURNS SETOF d STABLE LANGUAGE sql AS 'SELECT * FROM d WHERE id < n';"""
UNLABELLED = (
    "it calls unlabelled(integer), which is neither built in, nor written in C, nor inlined"
)
WHILE_SEARCHING = "it locks or changes rows while it searches"
# The set-up, the statement, and the reason that EXPLAIN ANALYZE gives.
LEFT_ALONE = {
    "volatile": ("", f"{ABC} WHERE random() < 2", "it calls random(), which is volatile"),
    "unlabelled": ("", f"{ABC} WHERE unlabelled(a.id) > 0", UNLABELLED),
    "inlined": ("", f"{ABC} WHERE wrapped(a.id) > 0", UNLABELLED),
    "aggregate": ("", f"SELECT total(a.id) {ABC[8:]}", "plus(integer,integer), which is volatile"),
    "serial": (
        "CREATE TABLE t (n serial, x int)",
        f"INSERT INTO t (x) SELECT a.x {ABC[8:]}",
        "nextval",
    ),
    "identity": (
        "CREATE TABLE t (n int GENERATED ALWAYS AS IDENTITY, x int)",
        f"INSERT INTO t (x) SELECT a.x {ABC[8:]}",
        "nextval",
    ),
    "sample": ("", "SELECT * FROM a TABLESAMPLE SYSTEM (100) JOIN b USING (id)", "sample scan"),
    "cursor": ("BEGIN", f"DECLARE c CURSOR FOR {ABC}", "fetched in parts"),
    "locking": ("", f"{ABC} FOR UPDATE", WHILE_SEARCHING),
    "locking subquery": (
        "",
        "SELECT * FROM a JOIN (SELECT * FROM b FOR SHARE) b USING (id)",
        "locks",
    ),
    "writing CTE": ("", f"WITH gone AS (DELETE FROM d) {ABC}", WHILE_SEARCHING),
    "merge": ("", "MERGE INTO a USING b ON a.id = b.id WHEN MATCHED THEN DELETE", WHILE_SEARCHING),
    "serializable": ("BEGIN ISOLATION LEVEL SERIALIZABLE", ABC, "SERIALIZABLE"),
    "forced": ("SET qjoin.force_order = 'a, b, c'", ABC, "forced"),
    "pinned": (f"SELECT qjoin.pin('{ABC}', 'a, b, c')", ABC, "pinned"),
    "too few": ("SET qjoin.min_relations = 4", ABC, "left its joins to PostgreSQL"),
    "parallel": (
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
        "SELECT count(*) FROM target JOIN target other ON other.id = target.n",
        "its plan is parallel",
    ),
    "foreign": (
        """CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
           CREATE FOREIGN TABLE far (id int) SERVER files OPTIONS (filename '/dev/null')""",
        "SELECT * FROM far JOIN a USING (id)",
        "foreign scan",
    ),
}
CONTROL = """SELECT twice(e.x) FROM few() d JOIN e USING (id)
             WHERE current_setting('transaction_read_only') = 'off' AND twice(3) = 6"""


@pytest.mark.parametrize("kind", LEFT_ALONE)
def test_explain_says_why_a_statement_is_left_alone(db, kind):
    setup, statement, reason = LEFT_ALONE[kind]
    db.run(f"{USERS} SET qjoin.debug_rescue = 1; {CONTROL}")
    db.run(setup or "SELECT")
    assert reason in db.explain(statement, "ANALYZE")["QJoin No Rescue"]
    assert "QJoin No Rescue" not in db.explain(statement)
    assert db.rows("SELECT query FROM qjoin.rescues") == [(CONTROL,)]


@pytest.mark.parametrize("form", ["TEXT", "JSON", "XML", "YAML"])
@pytest.mark.parametrize("statement", [f"{ABC} FOR UPDATE", "EXECUTE p"])
def test_the_reason_is_in_every_format(db, form, statement):
    db.run(f"PREPARE p AS {ABC} FOR UPDATE")
    text = str(db.rows(f"EXPLAIN (ANALYZE, FORMAT {form}) {statement}"))
    assert "QJoin No Rescue" in text.replace("-", " ") and text.count(WHILE_SEARCHING) == 1


def test_a_cheap_lookup_needs_no_reason(db):
    explained = db.explain("SELECT random() FROM a JOIN b ON b.id = a.x WHERE a.id = 1", "ANALYZE")
    assert "QJoin" in explained and "QJoin No Rescue" not in explained


def test_by_default_a_statement_runs_once_and_explain_says_nothing_of_rescue(cluster, db):
    with cluster.connect() as session:
        assert session.rows("SHOW qjoin.rescue") == [("off",)]
    db.run("SET qjoin.rescue = off; SET qjoin.auto_tune = auto; SELECT qjoin.stats_reset()")
    query = runaway(1500)
    first = db.explain(query)
    for statement in [query] * 5 + [f"{ABC} FOR UPDATE"]:
        assert "rescue" not in db.explain_text(statement, "ANALYZE").lower()
        db.run(statement)
    assert db.explain(query) == first
    assert db.value("SELECT sum(count) FROM qjoin.stats WHERE kind IN ('rescue', 'auto_tune')") == 0


@pytest.mark.parametrize(
    "script",
    [
        f"SET qjoin.enabled = off; {ABC}",
        f"BEGIN; DECLARE c CURSOR FOR {ABC}; FETCH ALL c; COMMIT",
        f"DO $$ DECLARE r record; BEGIN FOR r IN {ABC} LOOP END LOOP; END $$",
        f"COPY ({ABC}) TO STDOUT",
    ],
    ids=["qjoin off", "cursor", "loop", "copy"],
)
def test_what_explain_cannot_show_is_left_alone_too(cluster, db, database, script):
    cluster.psql(f"{USERS} SET qjoin.debug_rescue = 1; {CONTROL}; {script}", database)
    assert db.rows("SELECT query FROM qjoin.rescues") == [(CONTROL,)]


def test_one_tenants_rescue_does_not_slow_the_others(db):
    db.run("""
        CREATE TABLE ord AS SELECT g id, CASE WHEN g <= 150000 THEN 1 ELSE 2 + g % 5000 END tenant
        FROM generate_series(1, 200000) g;
        CREATE TABLE line AS SELECT g id, 1 + (g * 104729::bigint % 200000)::int ord_id, 1 + g * 31 % 20000 prod_id
        FROM generate_series(1, 600000) g;
        CREATE TABLE prod AS SELECT generate_series(1, 20000) id;
        ALTER TABLE ord ADD PRIMARY KEY (id); ALTER TABLE line ADD PRIMARY KEY (id);
        ALTER TABLE prod ADD PRIMARY KEY (id); CREATE INDEX ON ord (tenant); CREATE INDEX ON line (ord_id);
        ANALYZE; GRANT SELECT ON ord, line, prod TO visitor; ALTER TABLE ord ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON ord USING (tenant = (SELECT current_setting('app.tenant')::int));
        SET ROLE visitor; SET qjoin.disabled_hedges = ''""")
    query = """SELECT l.id FROM ord o JOIN line l ON l.ord_id = o.id JOIN prod p ON p.id = l.prod_id
               ORDER BY l.id DESC LIMIT 20"""

    def winner_for(tenant):
        db.set({"app.tenant": tenant})
        return winner(db, query)

    usual = db.explain(query)["Plan"]
    assert winner_for(1) and solver(db, query) == "remembered"
    assert winner_for(7) == "the usual plan" and db.explain(query)["Plan"] == usual
    assert winner_for(1) and db.explain(query)["Plan"] == usual


def test_a_listed_text_and_plan_can_be_passed_to_pin(db):
    db.run(runaway())
    row = db.record("TABLE qjoin.rescues")
    assert pin(db, row["query"], row["plan"]) == pin_used(db, runaway())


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
        "correlated-two-column-join",
        "newest-row-through-small-group",
    ],
)
@pytest.mark.trials
def test_a_reported_case_is_rescued_at_default_settings(db, name):
    if name == "correlated-two-column-join":
        skip_from_version_16(db)
    case = cases.read(name)
    db.set({"max_parallel_workers_per_gather": 0, "qjoin.disabled_hedges": ""})
    with db.using(OFF):
        case.load(db)
    db.run(case.session_setup or "SELECT")
    assert winner(db, case.query) and solver(db, case.query) == "remembered"


def test_a_reported_update_is_rescued_and_changes_the_same_rows(db):
    case = cases.read("batch-update-finds-rows-by-wrong-index")
    db.set({**SERIAL, "qjoin.disabled_hedges": ""})
    case.load(db)
    # The batch is the first rows of a scan, which must begin at the same page for every plan.
    db.set({"synchronize_seqscans": "off"})
    first_rows = "SELECT item FROM permit WHERE area = 'archive' LIMIT 1000"
    expected = sorted(db.rows(first_rows))
    assert winner(db, case.query) and solver(db, case.query) == "remembered"
    assert sorted(db.rows("SELECT item FROM permit WHERE revoked > 0")) == expected


def test_a_winner_reports_only_the_corrections_that_its_plan_has(db):
    """Its planning takes samples too, but the rows that the first plan has seen then replace them."""
    case = cases.read("self-join-on-a-key-of-five-correlated-parts")
    db.set({**SERIAL, "qjoin.disabled_hedges": "no_rescan"})
    case.load(db)
    assert corrected(db, case.query)
    explained = db.explain(case.query, "ANALYZE, TIMING OFF")
    assert "QJoin Rescue" in explained
    scans = {node.get("Alias"): node["Plan Rows"] for node in nodes(explained["Plan"])}
    for estimate in explained["QJoin"][0].get("Corrected Estimates", []):
        assert scans[estimate["Aliases"]] == pytest.approx(estimate["Rows After"], abs=1)


def test_the_views_wait_for_no_lock(cluster, db, database):
    db.run(runaway(output="count(*), (SELECT count(*) FROM d)"))
    with cluster.connect(database) as other:
        other.run("BEGIN; LOCK d")
        assert db.value("SELECT count(plan) FROM qjoin.rescues") == 1


def skip_from_version_16(session):
    if session.connection.info.server_version >= 160000:
        pytest.skip("from version 16, qjoin's first plan for this case needs no rescue")
