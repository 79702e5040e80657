"""A rewritten statement has the rows, errors, permissions and effects of the one that was written."""

import threading
from collections import Counter

import psycopg
import pytest
from checks import OFF, is_waiting, rewrites, wait_until

EITHER = "SELECT a.id, c.id FROM a JOIN c ON c.x = a.id WHERE a.y = 1 OR c.y = 2"
GROUPS = "SELECT * FROM b JOIN ({}) g ON g.x = b.id"


@pytest.fixture
def forced(db):
    db.set({"qjoin.debug_rewrites": "on"})
    return db


def check(session, query, expected):
    assert rewrites(session, query) == expected, query
    rows = Counter(session.rows(query))
    with session.using(OFF):
        assert rows == Counter(session.rows(query)), query


def test_not_in_keeps_the_rules_for_nulls(forced):
    for rows in ["true", "false", "x IS NOT NULL", "x IS NULL", "id < 9", "d.y = a.y"]:
        for value, column in [("x", "x"), ("id", "x"), ("x", "id"), ("(x, y)", "x, y")]:
            subquery = f"SELECT {column} FROM c d WHERE {rows}"
            check(forced, f"SELECT * FROM a WHERE {value} NOT IN ({subquery})", ["not_in"])


def test_not_null_is_not_trusted_below_an_outer_join_or_in_a_child(forced):
    outer = "SELECT * FROM a LEFT JOIN d ON d.id = a.id WHERE d.id NOT IN (SELECT id FROM b)"
    check(forced, outer, ["not_in"])
    forced.run("""CREATE TABLE parent (id int NOT NULL); CREATE TABLE child () INHERITS (parent);
        INSERT INTO child VALUES (1)""")
    if forced.value("SHOW server_version_num") < "18":
        forced.run("ALTER TABLE child ALTER id DROP NOT NULL; INSERT INTO child VALUES (NULL)")
    check(forced, "SELECT * FROM a WHERE id NOT IN (SELECT id FROM parent)", ["not_in"])


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id, x NOT IN (SELECT x FROM c) FROM a",
        "SELECT * FROM a WHERE (x NOT IN (SELECT x FROM c)) IS NOT FALSE",
        "SELECT * FROM a WHERE x NOT IN (SELECT x FROM c ORDER BY id LIMIT 5)",
        "SELECT * FROM a WHERE x < ALL (SELECT x FROM c)",
        "SELECT * FROM a LEFT JOIN d ON d.id = a.id WHERE a.y = 1 OR d.id IS NULL",
        "SELECT * FROM a JOIN d ON d.id = a.id WHERE 1 / (a.id - 50) = 1 OR d.y = 1",
        GROUPS.format("SELECT x, count(*) FROM c GROUP BY ROLLUP (x)"),
        GROUPS.format("SELECT x, count(*) FROM c GROUP BY x ORDER BY x LIMIT 5"),
        GROUPS.format("SELECT max(x) AS x FROM c GROUP BY y"),
        GROUPS.format("SELECT x, rank() OVER (PARTITION BY y ORDER BY id) FROM c"),
        GROUPS.format("SELECT DISTINCT ON (y) x FROM c ORDER BY y, id"),
        GROUPS.format("SELECT x, count(*) FROM c GROUP BY x").replace("JOIN", "RIGHT JOIN"),
        "SELECT DISTINCT a.id, count(*) OVER () FROM a JOIN c ON c.x = a.id",
        "SELECT count(DISTINCT a.id), sum(a.y) FROM a JOIN c ON c.x = a.id",
        "SELECT DISTINCT a.id, random() < 2 FROM a JOIN c ON c.x = a.id",
        "SELECT DISTINCT a.id FROM a LEFT JOIN c ON c.x = a.id WHERE c.id IS NULL",
        f"{EITHER} FOR UPDATE",
    ],
)
def test_a_near_miss_is_left_as_written(forced, query):
    check(forced, query, [])


def test_nothing_is_pushed_below_a_security_barrier(forced):
    view = "VIEW counts {} AS SELECT x, count(*) FROM c GROUP BY x"
    query = "SELECT * FROM b JOIN counts ON counts.x = b.id"
    forced.run("CREATE " + view.format(""))
    check(forced, query, ["key_pushdown"])
    forced.run("CREATE OR REPLACE " + view.format("WITH (security_barrier)"))
    check(forced, query, [])


def test_a_copied_table_keeps_its_policies(forced):
    forced.run("""GRANT SELECT ON a, c TO visitor; ALTER TABLE c ENABLE ROW LEVEL SECURITY;
        CREATE POLICY first_rows ON c USING (id < 20); SET ROLE visitor""")
    check(forced, "SELECT * FROM a WHERE y = 1 OR id IN (SELECT x FROM c)", ["or_branches"])
    check(forced, "SELECT DISTINCT a.id FROM a JOIN c ON c.x = a.id", ["distinct_join"])
    check(forced, "SELECT * FROM a WHERE id NOT IN (SELECT x FROM c)", ["not_in"])


def test_a_table_that_the_plan_no_longer_reads_still_needs_its_privilege(forced):
    query = """SELECT count(*) FROM (SELECT DISTINCT a.id, EXISTS (SELECT FROM d WHERE d.x = a.x)
        FROM a JOIN c ON c.x = a.id) listed"""
    check(forced, query, ["distinct_join"])
    assert " on d" not in forced.explain_text(query)
    forced.run("GRANT SELECT ON a, c TO visitor; SET ROLE visitor")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="table d"):
        forced.run(query)


def test_a_users_function_is_folded_once(forced):
    forced.run("""CREATE FUNCTION noisy() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'called'; RETURN 1; END $$""")
    assert rewrites(forced, f"{EITHER} AND a.id > noisy()") == []
    assert len(forced.notices) == 1


def test_a_cursor_still_scrolls_and_names_its_row(forced):
    forced.run("BEGIN")
    forced.run("DECLARE own CURSOR FOR SELECT id FROM a WHERE id NOT IN (SELECT id FROM d)")
    assert [forced.value(f"FETCH {way} own") for way in ["NEXT", "NEXT", "PRIOR"]] == [11, 12, 11]
    assert forced.value("DELETE FROM a WHERE CURRENT OF own RETURNING id") == 11
    forced.run(f"DECLARE sorted CURSOR FOR {EITHER} ORDER BY 1, 2")
    first, _, again = [forced.rows(f"FETCH {way} sorted") for way in ["NEXT", "NEXT", "PRIOR"]]
    assert first == again != []


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM a WHERE id = 1 AND x NOT IN (SELECT id FROM d WHERE id > 5) RETURNING x",
        "UPDATE a SET y = 9 WHERE id = 1 AND x NOT IN (SELECT id FROM d WHERE id > 5) RETURNING x",
        "SELECT x FROM a WHERE id = 1 AND x NOT IN (SELECT id FROM d WHERE id > 5) FOR UPDATE",
    ],
)
def test_a_row_that_changes_meanwhile_is_checked_against_the_whole_subquery(
    cluster, database, forced, statement
):
    assert rewrites(forced, statement) == ["not_in"]
    with cluster.connect(database) as writer, cluster.connect(database) as observer:

        def outcome(new_value):
            writer.run("DELETE FROM a WHERE id = 1; INSERT INTO a VALUES (1, 3, 1)")
            writer.run("BEGIN")
            writer.run(f"UPDATE a SET x = {new_value} WHERE id = 1")
            rows = []
            waiter = threading.Thread(target=lambda: rows.append(forced.rows(statement)))
            waiter.start()
            wait_until(lambda: is_waiting(observer, forced, "transactionid"))
            writer.run("COMMIT")
            waiter.join()
            return rows[0]

        for new_value, expected in [("7", []), ("NULL", []), ("4", [(4,)])]:
            assert outcome(new_value) == expected
            with forced.using(OFF):
                assert outcome(new_value) == expected


def test_other_extensions_record_what_they_did_before(recorded):
    cluster, session = recorded
    session.run("CREATE TABLE a (id int PRIMARY KEY, y int); CREATE TABLE c (id int, x int, y int)")
    session.set({"qjoin.debug_rewrites": "on"})
    assert rewrites(session, EITHER) == ["or_branches"]
    session.set({"pgaudit.log": "read", "pgaudit.log_relation": "on"})
    session.run("SELECT pg_stat_statements_reset()")

    def audited_tables():
        before = len(cluster.log())
        session.run(EITHER)
        return cluster.log()[before:].count("READ,SELECT,TABLE")

    audited = audited_tables()
    counts = "SELECT plans, calls FROM pg_stat_statements WHERE query LIKE 'SELECT a.id%'"
    assert session.rows(counts) == [(1, 1)]
    with session.using(OFF):
        assert audited == audited_tables()
