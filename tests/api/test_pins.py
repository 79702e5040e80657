import psycopg
import pytest
from checks import ABC, OFF, assert_same_rows, checked_search, pin, pin_used

from harness.plans import nodes

FILTERED = f"{ABC} WHERE a.y = 1 AND b.id IN (1, 2, 3) ORDER BY c.id LIMIT 5"
PLAN = "c, merge b, hash a"
RESTORE = """INSERT INTO qjoin.pin_dump
             SELECT key, id, {}, query, search_path, pinned_at, pinned_by FROM qjoin.pin_store"""


def used(session):
    return session.value("SELECT count FROM qjoin.stats WHERE kind = 'pin' AND name = 'used'")


def test_a_pin_fixes_the_order_the_sides_and_the_methods(db):
    for plan, joins in [
        ("c, merge b, hash a", [("Hash Join", "a"), ("Merge Join", "b")]),
        ("a, lookup b, loop c", [("Nested Loop", "c"), ("Nested Loop", "b")]),
        ("c, hash (b, hash a)", [("Hash Join", "b"), ("Hash Join", "a")]),
    ]:
        id = pin(db, ABC, plan)
        search = checked_search(db, ABC)
        assert (search["Solver"], search["Pin"]) == ("pinned", id)
        assert joins == [
            (node["Node Type"], next(n["Alias"] for n in nodes(node["Plans"][1]) if "Alias" in n))
            for node in nodes(db.explain(ABC)["Plan"])
            if "Join Type" in node
        ]
        assert_same_rows(db, ABC)
    assert db.rows("SELECT id, query, plan, pinned_by FROM qjoin.pins") == [
        (id, ABC, plan, "postgres")
    ]
    db.run("SELECT qjoin.unpin(%s)", id)
    assert pin_used(db, ABC) is None and db.rows("TABLE qjoin.pins") == []


@pytest.mark.parametrize(
    "text",
    [
        FILTERED.replace("= 1", "= '4'::bigint").replace("LIMIT 5", "LIMIT 70"),
        FILTERED.replace("= 1", "= -2.5"),
        FILTERED.replace("1, 2, 3", "9"),
        FILTERED.replace("1, 2, 3", ", ".join(map(str, range(40)))),
        FILTERED.replace("IN (1, 2, 3)", "= ANY ('{1,2}')"),
        "/* app */ "
        + FILTERED.lower().replace(" ", "\n\t ").replace(" b\n", " PUBLIC.B\n")
        + " -- end\n;",
    ],
)
def test_the_same_statement_in_other_words(db, text):
    id = pin(db, FILTERED.replace("= 1", "= $1").replace("1, 2, 3", "$2, $3"), PLAN)
    assert pin_used(db, text) == pin_used(db, FILTERED) == id


def test_lists_of_rows_of_other_lengths(db):
    id = pin(db, f"{ABC} WHERE (a.id, b.id) IN ((1, 2), (3, 4), (5, 6))", PLAN)
    assert pin_used(db, f"{ABC} WHERE (a.id, b.id) IN ((7, 8))") == id


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("a.y = 1", "a.x = 1"),
        ("a.y = 1", "b.y = 1"),
        ("a.y = 1", "a.y < 1"),
        ("a.y = 1", "abs(a.y) = 1"),
        ("a.y = 1", "a.y::text = '1'"),
        ("1 AND", "1 OR"),
        ("IN (", "NOT IN ("),
        ("JOIN c", "LEFT JOIN c"),
        ("JOIN c", "JOIN e c"),
        ("*", "a.*"),
        ("*", "DISTINCT *"),
        ("BY c.id", "BY c.id DESC"),
        (" LIMIT 5", ""),
        ("LIMIT 5", "LIMIT 5 FOR UPDATE"),
    ],
)
def test_another_statement_has_no_pin(db, old, new):
    pin(db, FILTERED, PLAN)
    assert old in FILTERED and pin_used(db, FILTERED.replace(old, new)) is None


def test_the_same_text_over_other_tables_has_no_pin(db):
    id = pin(db, ABC, PLAN)
    db.run("CREATE SCHEMA other; CREATE TABLE other.c AS TABLE c; SET search_path = other, public")
    assert pin_used(db, ABC) is None
    db.run("RESET search_path; CREATE TEMP TABLE a AS TABLE a")
    assert pin_used(db, ABC) is None
    db.run("DROP TABLE pg_temp.a")
    assert pin_used(db, ABC) == id


def test_every_driver_gets_the_pin(cluster, db, database):
    query = f"{ABC} WHERE a.y = {{}}"
    pin(db, query.format(1), PLAN)
    db.run(f"""ALTER DATABASE {database} SET qjoin.enabled = on;
        CREATE FUNCTION f(wanted int) RETURNS void LANGUAGE plpgsql AS $$
        DECLARE found record; BEGIN {query.format("wanted").replace("*", "* INTO found")}; END $$""")

    def prepared():
        with psycopg.connect(cluster.conninfo(database)) as connection:
            connection.execute(query.format("%s"), [2], prepare=True)

    script = f"\\set y random(1, 4)\n{query.format(':y')};\n"
    for client in [
        lambda: cluster.psql(query.format(3), database),
        lambda: db.run(query.format("%s"), 2**40),
        prepared,
        lambda: cluster.run("pgbench", "-n", "-Mprepared", "-t1", "-f-", database, stdin=script),
        lambda: db.run("SELECT f(2)"),
    ]:
        before = used(db)
        client()
        assert used(db) == before + 1


def test_subqueries_with_the_same_aliases_each_get_their_order(db):
    inner = "SELECT count(*) FROM a JOIN b ON b.id = a.{}"
    query = f"SELECT ({inner.format('x')}), ({inner.format('y')}) FROM d JOIN e ON e.id = d.x"
    pin(db, query, "a, merge b; b, loop a; e, hash d")
    plan = db.explain(query)["Plan"]
    joins = [node["Node Type"] for node in nodes(plan) if "Join Type" in node]
    assert joins == ["Hash Join", "Merge Join", "Nested Loop"]
    assert_same_rows(db, query)


def test_a_solvers_order_is_a_plan_and_leaves_other_searches_alone(db):
    query = """SELECT (SELECT count(*) FROM a JOIN e USING (id)), c.y FROM a JOIN d ON d.id = a.y
                LEFT JOIN (b JOIN c ON c.id = b.x) ON a.x = b.id"""
    for column in ["join_tree", "join_order::text"]:
        db.run(f"SELECT qjoin.pin(%s, {column}) FROM qjoin.solve(qjoin.graph(%s))", query, query)
        searches = db.explain(query)["QJoin"]
        assert [(each["Solver"], "Note" in each) for each in searches] == [
            ("pinned", False),
            ("exact", False),
        ]


def test_a_statement_that_writes(db):
    query = "UPDATE a SET y = b.y FROM b, c WHERE b.id = a.x AND c.id = b.x"
    assert pin(db, query, PLAN) == pin_used(db, query)
    assert pin_used(db, query.replace("SET y", "SET x")) is None


def test_pins_are_transactional_and_reach_cached_plans_at_commit(cluster, db, database):
    with cluster.connect(database) as other:
        other.run(f"SET qjoin.enabled = on; PREPARE p AS {ABC}; EXECUTE p")
        db.run("BEGIN")
        assert pin(db, ABC, PLAN) == pin_used(db, ABC)
        assert pin_used(other, "EXECUTE p") is pin_used(other, ABC) is None
        db.run("ROLLBACK")
        assert pin_used(db, ABC) is None
        id = pin(db, ABC, PLAN)
        assert pin_used(other, "EXECUTE p") == id
        db.run("BEGIN; SAVEPOINT s")
        db.run("SELECT qjoin.unpin(%s)", id)
        assert pin_used(db, ABC) is None
        db.run("ROLLBACK TO s")
        assert pin_used(db, ABC) == id
        db.run("SELECT qjoin.unpin(%s)", id)
        db.run("COMMIT")
        assert pin_used(other, "EXECUTE p") is None


def test_the_switches(db):
    id = pin(db, ABC, PLAN)
    for settings in [OFF, {"qjoin.use_pins": "off"}, {"qjoin.force_order": "a, b, c"}]:
        with db.using(settings):
            assert pin_used(db, ABC) is None
    with db.using({"qjoin.min_relations": 9}):
        assert pin_used(db, ABC) == id
    with db.using(OFF):
        pin(db, ABC, PLAN)
    assert "qjoin.enabled" in db.notices[0]


def test_planning_does_not_wait_for_the_table_or_take_a_predicate_lock(cluster, db, database):
    id = pin(db, ABC, PLAN)
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert pin_used(db, ABC) == id
    assert db.rows("SELECT mode FROM pg_locks WHERE relation::regclass::text ~ 'pin_store'") == []
    db.run("COMMIT; BEGIN; REFRESH MATERIALIZED VIEW qjoin.pin_store")
    with cluster.connect(database) as other:
        other.run("SET qjoin.enabled = on; SET lock_timeout = '5s'")
        assert pin_used(other, ABC) is None
        db.run("COMMIT")
        assert pin_used(other, ABC) == id


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("ALTER TABLE b DROP CONSTRAINT b_pkey", "impossible"),
        ("CREATE OR REPLACE VIEW v AS SELECT b.* FROM b JOIN d ON d.id = b.y", "does not name d"),
        (RESTORE.format("99, plan"), "format 99"),
        (RESTORE.format("format, '(('"), "cannot be read"),
    ],
)
def test_a_pin_that_no_longer_fits_fails_nothing_and_says_why(db, change, reason):
    query = "SELECT * FROM a JOIN v ON v.id = a.x"
    db.run("CREATE VIEW v AS TABLE b")
    id = pin(db, query, "a, lookup b")
    db.run("ALTER TABLE a ADD extra int")
    assert pin_used(db, query) == id
    db.run(f"{change}; SELECT qjoin.stats_reset()")
    search = checked_search(db, query)
    assert search["Solver"] == "exact" and "Pin" not in search
    assert f"pin {id} was ignored" in search["Note"] and reason in search["Note"]
    assert db.rows("SELECT name, count FROM qjoin.stats WHERE kind = 'pin'") == [
        ("used", 0),
        ("ignored", 1),
    ]
    assert_same_rows(db, query)


@pytest.mark.parametrize(
    ("query", "plan", "message"),
    [
        (ABC, "a, b", "does not name c"),
        (ABC, "a, sideways b, c", "commas"),
        (ABC, "", "no order"),
        (ABC, None, "NULL"),
        (ABC, "a, hash c, b", "impossible"),
        ("TABLE a", "a", "no join"),
        ("DROP TABLE a", "a", "expected SELECT"),
    ],
)
def test_a_bad_pin_is_refused(db, query, plan, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        pin(db, query, plan)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="no pin 1"):
        db.run("SELECT qjoin.unpin(1)")


def test_only_those_granted_the_right_pin_and_see_pins(db):
    id = pin(db, ABC, PLAN)
    db.run("GRANT SELECT ON a, b, c TO visitor; SET ROLE visitor")
    assert pin_used(db, ABC) == id
    assert db.rows("TABLE qjoin.pins") == db.rows("TABLE qjoin.pin_dump") == []
    assert db.rows("SELECT * FROM qjoin.pins_to_dump()") == []
    for attempt in [
        f"SELECT qjoin.pin('{ABC}', 'a, b, c')",
        f"SELECT qjoin.unpin({id})",
        f"SELECT qjoin.tune('{ABC}', pin => true)",
        "TABLE qjoin.pin_store",
        "INSERT INTO qjoin.pin_dump DEFAULT VALUES",
    ]:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            db.run(attempt)
    db.run("RESET ROLE; GRANT EXECUTE ON FUNCTION qjoin.pin TO visitor; SET ROLE visitor")
    pin(db, ABC, "a, b, c")
    assert db.rows("SELECT plan, pinned_by FROM qjoin.pins") == [("a, b, c", "visitor")]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        pin(db, "SELECT * FROM a, d", "a, d")
    db.run("SELECT qjoin.unpin(%s)", id)
    assert db.value("SELECT current_user") == "visitor"


def test_a_table_of_that_name_outside_the_extension_holds_no_pins(db):
    pin(db, ABC, PLAN)
    db.run("""CREATE TABLE copied AS TABLE qjoin.pin_store; DROP EXTENSION qjoin; CREATE SCHEMA qjoin;
              CREATE TABLE qjoin.pin_store AS TABLE copied;
              CREATE UNIQUE INDEX pin_store_key ON qjoin.pin_store (key)""")
    assert checked_search(db, ABC)["Solver"] == "exact"


@pytest.mark.parametrize(
    ("definition", "pinned"),
    [
        ("VIEW v AS {}", "SELECT * FROM v"),
        ("VIEW v AS {}", "{}"),
        (
            "FUNCTION v(int) RETURNS TABLE (id int, y int) STABLE LANGUAGE sql AS '{}'",
            "SELECT * FROM v($1)",
        ),
    ],
)
def test_a_pin_on_a_view_or_a_function_serves_its_readers(db, definition, pinned):
    join = "SELECT a.id, c.y FROM a JOIN b ON b.id = a.x JOIN c ON c.id = b.x"
    source = "v(1)" if "FUNCTION" in definition else "v"
    db.run(f"CREATE {definition.format(join)}; CREATE VIEW outer_view AS SELECT y FROM {source}")
    id = pin(db, pinned.format(join), PLAN)
    for reader in [
        f"SELECT * FROM {source}",
        f"SELECT max(y) FROM {source} WHERE id > 3",
        "TABLE outer_view",
    ]:
        assert pin_used(db, reader) == id
    wider = checked_search(db, f"SELECT * FROM {source} JOIN d USING (id)")
    assert "Pin" not in wider and "does not name d" in wider["Note"]


def test_a_pin_says_why_it_cannot_reach_into_a_function(db):
    db.run(f"CREATE FUNCTION f() RETURNS SETOF a LANGUAGE sql AS '{ABC.replace('*', 'a.*')}'")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="pin the statement inside it"):
        pin(db, "SELECT * FROM f()", PLAN)


def test_a_pins_runs_are_counted_from_cached_plans_too(cluster, db, database):
    pin(db, ABC, PLAN)
    usage = "SELECT uses, last_used_at BETWEEN pinned_at AND clock_timestamp() FROM qjoin.pins"
    assert pin_used(db, ABC) and db.rows(usage) == [(0, None)]
    cluster.psql(
        f"SET qjoin.enabled = on; PREPARE p AS {ABC}; EXECUTE p; EXECUTE p; {ABC}", database
    )
    assert db.rows(usage) == [(3, True)]
