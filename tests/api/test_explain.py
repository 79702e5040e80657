import json
import re
from xml.etree import ElementTree

import psycopg
import pytest
import yaml
from checks import ABC, checked_search, searches

from harness.plans import nodes, reported_tree

AWKWARD = "x \"<&>', (y): ü"


def test_text_format(db):
    order = checked_search(db, ABC)["Order"]
    text = db.explain_text(ABC, "COSTS OFF")
    assert text[text.index("QJoin") :].splitlines() == [
        f"QJoin Order: {order}",
        "  Relations: 3",
        "  Solver: exact",
        "  Formulation: factored",
        "  Cost Model: postgres",
        f"  Candidates: {checked_search(db, ABC)['Candidates']}",
        "  Proven Optimal: true",
    ]


@pytest.mark.parametrize("options", ["COSTS", "ANALYZE, BUFFERS, VERBOSE, SETTINGS"])
@pytest.mark.parametrize("prepared", [False, True])
def test_structured_formats_stay_valid_and_keep_the_plan_first(db, options, prepared):
    alias = '"' + AWKWARD.replace('"', '""') + '"'
    query = f"SELECT * FROM a {alias} JOIN b ON b.id = {alias}.x"
    if prepared:
        db.run(f"PREPARE p AS {query}")
        query = "EXECUTE p"
    from_json = db.explain(query, options)
    [from_yaml] = yaml.safe_load(db.explain_text(query, f"{options}, FORMAT YAML"))
    [from_xml] = ElementTree.fromstring(db.explain_text(query, f"{options}, FORMAT XML"))
    assert next(iter(from_json)) == next(iter(from_yaml)) == "Plan" and from_xml[0].tag.endswith(
        "}Plan"
    )
    order = from_json["QJoin"][0]["Order"]
    assert reported_tree(order) == {AWKWARD, "b"}
    assert (
        from_yaml["QJoin"][0]["Order"]
        == from_xml.findtext("{*}QJoin/{*}Join-Search/{*}Order")
        == order
    )


def test_options_choose_what_is_shown(db):
    def keys(options):
        return db.explain(ABC, options)["QJoin"][0].keys() & {"Energy", "Search Time"}

    assert keys("COSTS OFF") == keys("ANALYZE, COSTS OFF, SUMMARY OFF") == set()
    assert keys("COSTS") == {"Energy"}
    assert keys("SUMMARY") == keys("ANALYZE") == {"Energy", "Search Time"}
    db.set({"qjoin.explain": "off"})
    assert "QJoin" not in db.explain(ABC)


@pytest.mark.parametrize(
    ("statement", "count"),
    [
        (
            "SELECT (SELECT max(b.x) FROM b JOIN c USING (id) WHERE b.y = a.y) FROM a JOIN d USING (id)",
            2,
        ),
        (
            "WITH w AS MATERIALIZED (SELECT id FROM a JOIN b USING (id)) SELECT * FROM w JOIN a USING (id)",
            2,
        ),
        ("SELECT id FROM a JOIN b USING (id) UNION SELECT id FROM a JOIN b USING (id)", 2),
        (
            "SELECT * FROM a WHERE y = 1 OR EXISTS (SELECT FROM b JOIN c USING (id) WHERE b.x = a.x)",
            1,
        ),
        ("UPDATE a SET y = 0 FROM b, c WHERE b.id = a.x AND c.id = b.x", 1),
        ("DELETE FROM a USING b WHERE b.id = a.x", 1),
        ("INSERT INTO d SELECT a.* FROM a JOIN b USING (id)", 1),
        ("MERGE INTO a USING b JOIN c USING (id) ON a.x = b.id WHEN MATCHED THEN DELETE", 1),
        ("CREATE TABLE made AS SELECT id FROM a JOIN b USING (id)", 1),
    ],
)
def test_each_search_is_shown_with_the_plans_aliases(db, statement, count):
    aliases = [
        node["Alias"]
        for node in nodes(db.explain(statement)["Plan"])
        if "Scan" in node["Node Type"] and "Alias" in node
    ]
    orders = [search["Order"] for search in searches(db, statement)]
    named = [
        name for order in orders for name in order.replace("(", "").replace(")", "").split(", ")
    ]
    assert len(orders) == count and len(set(named)) == len(named) and set(named) <= set(aliases)


def test_a_cached_plan_keeps_its_report_until_the_switch_is_flipped(db):
    db.run(f"SET plan_cache_mode = force_generic_plan; PREPARE p(int) AS {ABC} WHERE a.y = $1")
    db.run("EXECUTE p(1); SET qjoin.solver = greedy")
    assert checked_search(db, "EXECUTE p(2)")["Solver"] == "exact"
    db.run("SET qjoin.enabled = off")
    assert "QJoin" not in db.explain("EXECUTE p(2)")
    db.run("SET qjoin.enabled = on")
    assert checked_search(db, "EXECUTE p(2)")["Solver"] == "greedy"


def test_create_table_as_execute(db):
    db.run("PREPARE p AS SELECT id FROM a JOIN b USING (id)")
    assert "QJoin" in db.explain("CREATE TABLE made AS EXECUTE p", "ANALYZE")
    assert db.value("SELECT count(*) FROM made") == 30


def test_queries_inside_functions_do_not_leak_into_the_output(db):
    db.run(
        f"""CREATE FUNCTION inner_plan() RETURNS text LANGUAGE plpgsql AS $$
            DECLARE plan text; BEGIN
                PERFORM FROM d JOIN e USING (id); EXECUTE 'EXPLAIN (FORMAT JSON) {ABC}' INTO plan; RETURN plan;
            END $$"""
    )
    assert "QJoin" not in db.explain("SELECT inner_plan()", "ANALYZE")
    assert len(db.explain("SELECT inner_plan() FROM b JOIN d USING (id)", "ANALYZE")["QJoin"]) == 1
    assert len(json.loads(db.value("SELECT inner_plan()"))[0]["QJoin"]) == 1


def test_a_skipped_search_gives_its_reason(db):
    db.set({"qjoin.min_relations": 4})
    assert "QJoin Skipped: fewer relations than qjoin.min_relations" in db.explain_text(ABC)


def test_errors_keep_all_their_fields(db):
    with pytest.raises(psycopg.errors.UniqueViolation) as raised:
        db.explain("INSERT INTO a SELECT a.* FROM a JOIN b USING (id)", "ANALYZE")
    assert raised.value.diag.constraint_name == "a_pkey"
    db.run("""CREATE FUNCTION fails() RETURNS int IMMUTABLE LANGUAGE plpgsql
              AS $$ BEGIN RAISE 'no' USING ERRCODE = 'ZZ123'; END $$""")
    with pytest.raises(psycopg.Error) as raised:
        db.run(f"{ABC} WHERE a.id = fails()")
    assert raised.value.sqlstate == "ZZ123" and "fails()" in raised.value.diag.context
    checked_search(db, ABC)


@pytest.mark.parametrize("form", ["TEXT", "JSON", "XML", "YAML"])
@pytest.mark.parametrize("options", ["COSTS", "COSTS OFF, ANALYZE, TIMING OFF, BUFFERS OFF"])
def test_explain_execute_prints_what_explain_does(db, form, options):
    def printed(statement):
        text = db.connection.execute(f"EXPLAIN ({options}, FORMAT {form}) {statement}").pgresult
        lines = b"\n".join(text.get_value(row, 0) for row in range(text.ntuples))
        return re.sub(rb"(Time\W+)[\d.]+", rb"\1", lines)

    db.run(f"PREPARE p AS {ABC}")
    assert printed("EXECUTE p") == printed(ABC) and printed(ABC).count(b"factored") == 1

    # The rule gives the statement two plans. If it is prepared, both are PostgreSQL's, and say so.
    db.run("CREATE RULE also AS ON UPDATE TO d DO ALSO DELETE FROM e WHERE e.id = -old.id")
    update = "UPDATE d SET y = d.y FROM a WHERE a.id = -d.x"
    db.run(f"PREPARE with_rule AS {update}")
    assert printed(update).count(b"factored") == 2
    assert printed("EXECUTE with_rule").count(b"can change unnoticed") == 2
