import itertools

import psycopg
import pytest
from checks import ABC, assert_same_rows, checked_search, searches

from harness import snowflake
from harness.plans import nodes, reported_tree

NESTED = "SELECT * FROM a JOIN d ON d.id = a.y LEFT JOIN (b JOIN c ON c.id = b.x) ON a.x = b.id"


def force(session, order, query):
    session.set({"qjoin.force_order": order})
    return checked_search(session, query)


def test_every_order_can_be_forced(db):
    for order in map(", ".join, itertools.permutations("abc")):
        search = force(db, order, ABC)
        assert (search["Order"], search["Solver"]) == (order, "forced")
        assert_same_rows(db, ABC)


@pytest.mark.parametrize("shape", ["left_deep", "bushy"])
def test_a_reported_order_can_be_given_back(warehouse, shape):
    query = snowflake.query(1, left_share=0.25)
    warehouse.set({"qjoin.tree_shape": shape})
    order = checked_search(warehouse, query)["Order"]
    assert force(warehouse, order, query) == {"Order": order, "Relations": 20, "Solver": "forced"}


def test_sql_rules_for_quotes_and_case(db):
    query = 'SELECT * FROM a "My, ""T""" JOIN b "B" ON true JOIN d größe ON true JOIN e b ON true'
    search = force(db, ' "B" ,\tGRößE,\r\n"My, ""T""", B ', query)
    assert search["Order"] == '"B", "größe", "My, ""T""", b'


def test_a_list_without_outer_quotes(db):
    db.run("SET qjoin.force_order = c, b, a")
    assert checked_search(db, ABC)["Order"] == "c, b, a"


def test_repeated_tables_go_by_the_plans_aliases(db):
    db.run("CREATE VIEW v AS SELECT a.id FROM a JOIN b USING (id)")
    assert force(db, "b_1, a, b, a_1", "SELECT * FROM v JOIN v w USING (id)")["Solver"] == "forced"
    db.set({"qjoin.force_order": "b_1, a_1"})
    found = searches(db, "SELECT (SELECT count(*) FROM v) FROM v")
    assert [search["Order"] for search in found if search["Solver"] == "forced"] == ["b_1, a_1"]


def test_sub_joins(db):
    assert force(db, "a, (c, b), d", NESTED)["Order"] == "a, (c, b), d"
    full = "SELECT * FROM a FULL JOIN b USING (id) JOIN d USING (id)"
    assert reported_tree(force(db, "d, (b, a)", full)["Order"]) == reported_tree("a, b, d")
    assert {search["Solver"] for search in searches(db, full)} == {"forced"}


def test_a_solved_graph_with_a_sub_join_can_be_forced(db):
    quoted = "SELECT string_agg(quote_ident(name), ',') FROM qjoin.solve(qjoin.graph(%s)), unnest(join_order) name"
    for order in [
        db.value(quoted, NESTED),
        db.value("SELECT join_tree FROM qjoin.solve(qjoin.graph(%s))", NESTED),
    ]:
        assert force(db, order, NESTED)["Solver"] == "forced"


@pytest.mark.parametrize(
    ("order", "note"),
    [
        ("a, b, c, d", "illegal"),
        ("a, d", "does not name b, c"),
        ("a, d, b, b, c", "repeats b"),
        ("x, y", "does not name a, d, b, c"),
    ],
)
def test_an_order_that_does_not_fit_is_reported_and_fails_nothing(db, order, note):
    search = force(db, order, NESTED)
    assert (
        search["Solver"] == "exact" and "was ignored" in search["Note"] and note in search["Note"]
    )
    assert_same_rows(db, NESTED)


def test_names_of_other_relations_are_reported(db):
    search = force(db, "c, z, b, a", ABC)
    assert search["Order"] == "c, b, a" and "names z" in search["Note"]


@pytest.mark.parametrize(
    "order",
    ["a,,b", "a b", "a,", '"a', '""', "(a, b", "a)", "{a,b", "{a,,b}", '{"a}', "{{a}}", "(" * 9999],
)
def test_bad_syntax_is_refused_when_it_is_set(db, order):
    with pytest.raises(psycopg.errors.InvalidParameterValue) as raised:
        db.set({"qjoin.force_order": order})
    assert raised.value.diag.message_detail


def test_an_array_as_join_order_prints(db):
    query = r"""SELECT * FROM a "B" JOIN b "x, ""y"" \\" ON true JOIN d "null" ON true JOIN e b ON true"""
    for source in [query, NESTED]:
        printed = db.value("SELECT join_order::text FROM qjoin.solve(qjoin.graph(%s))", source)
        assert force(db, printed, source)["Solver"] == "forced"
    assert force(db, " { c , b,a } ", ABC)["Order"] == "c, b, a"
    assert force(db, "{}", ABC)["Solver"] == "exact"


@pytest.mark.parametrize("method", ["hash", "merge", "loop"])
def test_a_method_fixes_the_sides_under_a_one_time_filter_too(db, method):
    query = "SELECT * FROM c JOIN d ON d.id = c.x WHERE current_setting('port') <> ''"
    for outer, inner in ["cd", "dc"]:
        db.set({"qjoin.force_order": f"{outer}, {method} {inner}"})
        scanned = [node["Alias"] for node in nodes(db.explain(query)["Plan"]) if "Alias" in node]
        assert scanned == [outer, inner]
