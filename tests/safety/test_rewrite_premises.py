"""A rewrite relies on nothing that a snapshot, a lock, a policy or another condition can break."""

import psycopg
import pytest
from checks import SERIAL, rewrites

FORCED = {"qjoin.debug_rewrites": "on"}
KEYED = """CREATE TABLE k (id int PRIMARY KEY, v int); INSERT INTO k VALUES (5, 5), (7, 7);
    CREATE TABLE wanted AS SELECT 7 AS v"""
EITHER = "SELECT id, v FROM k WHERE v = -1 OR v IN (SELECT v FROM wanted) ORDER BY 2"
DISTINCT = "SELECT DISTINCT k.id FROM k JOIN a ON a.id >= k.id ORDER BY 1"


@pytest.fixture
def forced(db):
    db.set(FORCED)
    return db


@pytest.fixture
def other(cluster, database):
    with cluster.connect(database) as session:
        yield session


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_snapshot_may_see_two_rows_with_one_key(forced, other, is_cached):
    forced.run(KEYED)
    queries = [EITHER, DISTINCT]
    if is_cached:
        forced.run(f"PREPARE either AS {EITHER}; PREPARE once AS {DISTINCT}")
        queries = ["EXECUTE either", "EXECUTE once"]
    assert rewrites(forced, queries[0]) == ([] if is_cached else ["or_branches"])
    assert rewrites(forced, queries[1]) == ["distinct_join"]
    forced.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run("DELETE FROM k WHERE id = 5")
    forced.run("INSERT INTO k VALUES (5, -1)")
    assert [forced.rows(query) for query in queries] == [[(5, -1), (7, 7)], [(5,), (7,)]]


def test_a_constraint_that_is_newer_than_the_snapshot_is_not_trusted(forced, other):
    forced.run(KEYED.replace(" PRIMARY KEY", "") + "; INSERT INTO k VALUES (NULL, -1)")
    forced.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    other.run("DELETE FROM k WHERE id IS NULL; ALTER TABLE k ADD PRIMARY KEY (id)")
    for query, expected in [
        ("SELECT id FROM a WHERE id NOT IN (SELECT id FROM k)", []),
        ("SELECT k.id FROM k JOIN wanted w ON w.v > k.v WHERE k.v = -1 OR w.v = 0", [(None,)]),
    ]:
        # From version 17 the planner would drop tests for NULL, so the statement stays as it is.
        stays = forced.connection.info.server_version >= 170000
        assert (rewrites(forced, query) == []) == stays
        assert forced.rows(query) == expected


@pytest.mark.parametrize("write", ["INSERT INTO log VALUES ({})", "UPDATE log SET n = {}"])
def test_a_subquery_in_a_volatile_written_value_stays_as_written(forced, write):
    forced.run("CREATE TABLE log AS SELECT 0::bigint AS n; CREATE SEQUENCE calls")
    count = "(SELECT count(*) FROM a WHERE y = 1 OR id IN (SELECT x FROM c) HAVING {} > 0)"
    assert rewrites(forced, write.format(count.format("count(*) + nextval('calls')"))) == []
    count = "(SELECT count(*) + {} FROM a WHERE id NOT IN (SELECT id FROM d))"
    assert rewrites(forced, write.format(count.format("nextval('calls')"))) == []
    assert rewrites(forced, write.format(count.format("1"))) == ["not_in"]


def test_a_hashed_subquery_does_not_become_a_scan_for_each_row(db):
    db.set(SERIAL)
    db.run("""CREATE TABLE many AS SELECT g % 10 AS y FROM generate_series(1, 100000) g;
        CREATE TABLE few AS SELECT g AS id, 100 + g AS x FROM generate_series(1, 300) g;
        ALTER TABLE many ALTER y SET NOT NULL;
        ALTER TABLE few ALTER x SET NOT NULL, ADD PRIMARY KEY (id); ANALYZE many, few""")
    for query in [
        "SELECT count(*) FROM few WHERE id % 2 = 7 OR x NOT IN (SELECT y FROM many)",
        "UPDATE few SET x = x WHERE id <= 20 AND x NOT IN (SELECT y FROM many)",
    ]:
        assert rewrites(db, query) == [], query


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM raw WHERE id NOT IN (SELECT id FROM d) AND v::int > 5",
        "UPDATE raw SET v = v WHERE id NOT IN (SELECT id FROM d) AND v::int > 5",
        "SELECT * FROM (SELECT * FROM raw WHERE id NOT IN (SELECT id FROM d)) s WHERE v::int > 5",
        "SELECT a.id FROM a, (SELECT v::int AS n FROM raw) s"
        " WHERE a.id NOT IN (SELECT id FROM d WHERE d.x = s.n)",
        "SELECT a.id FROM a JOIN raw ON raw.id = a.x WHERE a.y = 1 OR length(line) > 5::float8",
    ],
)
def test_what_can_fail_meets_no_further_rows(forced, query):
    forced.run("CREATE TABLE raw (id int NOT NULL, v text, line lseg)")
    assert rewrites(forced, query) == []


def test_an_or_that_guards_a_cast_stays(forced):
    forced.run("CREATE TABLE raw (id int PRIMARY KEY, v text); INSERT INTO raw VALUES (1, 'junk')")
    query = "SELECT * FROM raw WHERE (id NOT IN (SELECT id FROM d) OR id < 0) AND v::int + 0 > 5"
    assert "or_branches" in rewrites(forced, query)
    assert " OR " in forced.explain_text(query)
    assert forced.rows(query) == []


def test_a_rewritten_statement_that_fails_is_then_planned_as_written(forced):
    query = "SELECT 1 / (id - id) FROM a WHERE id NOT IN (SELECT id FROM d) OR y = 1"
    forced.set({"qjoin.disabled_rewrites": "or_branches"})
    assert rewrites(forced, query) == ["not_in"]
    with pytest.raises(psycopg.errors.DivisionByZero):
        forced.run(query)
    assert rewrites(forced, query) == []


def test_a_pruned_partition_is_neither_waited_for_nor_kept_locked(forced, other):
    forced.run("""CREATE TABLE split (id int, k int) PARTITION BY LIST (k);
        CREATE TABLE one PARTITION OF split FOR VALUES IN (1);
        CREATE TABLE two PARTITION OF split FOR VALUES IN (2); INSERT INTO split VALUES (3, 1);
        PREPARE q(int) AS
        SELECT id FROM split WHERE k = $1 - 1 AND (id = 3 OR id IN (SELECT x FROM c))""")
    forced.run("BEGIN; SET LOCAL statement_timeout = '60s'")
    assert forced.rows("EXECUTE q(2)") == [(3,)]
    other.run("BEGIN; LOCK two NOWAIT")
    assert forced.rows("EXECUTE q(2)") == [(3,)]


def test_a_policy_that_reads_a_setting_must_be_able_to(forced):
    forced.run("""CREATE TABLE nothing (x int); GRANT SELECT ON nothing, c TO visitor;
        ALTER TABLE c ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON c USING (y = (SELECT current_setting('app.tenant')::int));
        SET ROLE visitor""")
    query = "SELECT * FROM nothing WHERE x NOT IN (SELECT x FROM c)"
    assert forced.rows(query) == []
    forced.run(f"SET app.tenant = 1; PREPARE q AS {query}")
    assert rewrites(forced, query) == ["not_in"]
    assert forced.rows("EXECUTE q") == []
    forced.run("SET app.tenant = 'none'")
    assert forced.rows("EXECUTE q") == forced.rows(query) == []
