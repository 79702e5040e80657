import json
import subprocess
from xml.etree import ElementTree

import psycopg
import pytest
from checks import ABC, checked_search


def drawn(text):
    """For each node and each edge that Graphviz draws: its lines, and whether it is marked."""
    svg = ElementTree.fromstring(subprocess.check_output(["dot", "-Tsvg"], input=text.encode()))
    return [
        [
            (
                [line.text for line in group.iterfind("{*}text")],
                b"#c2410c" in ElementTree.tostring(group),
            )
            for group in svg.iterfind(f".//{{*}}g[@class='{kind}']")
        ]
        for kind in ["node", "edge"]
    ]


def test_rows_selectivities_kinds_and_the_order(db):
    query = f"{ABC} LEFT JOIN d ON d.id = c.y AND d.x > 0 WHERE a.x + c.x < b.y + 50"
    relations, edges = drawn(db.value("SELECT qjoin.dot(qjoin.graph(%s), 'c, b, a, d')", query))
    assert sorted(lines for lines, _ in relations) == [
        ["0.33"],
        ["1. c", "200 rows"],
        ["2. b", "30 rows"],
        ["3. a", "60 rows"],
        ["4. d", "10 rows"],
    ]
    assert sorted(lines[0] for lines, is_marked in edges if is_marked) == [
        "0.02",
        "5.0e-3",
        "left, 0.10",
    ]
    assert not any(
        marked for _, marked in drawn(db.value("SELECT qjoin.dot(qjoin.graph(%s))", query))[1]
    )


def test_every_form_of_an_order_with_a_class_and_a_sub_join(db):
    query = """SELECT * FROM a JOIN e USING (id) JOIN d USING (id)
               LEFT JOIN (b JOIN c ON c.id = b.x) ON a.x = b.id"""
    explained = checked_search(db, query)["Order"]
    for order in ["join_order", "join_tree", f"'{explained}'"]:
        call = f"SELECT qjoin.dot(graph, {order}) FROM qjoin.graph(%s) graph, qjoin.solve(graph)"
        relations, edges = drawn(db.value(call, query))
        assert len(relations) == 5 and [is_marked for _, is_marked in edges] == [True] * 4


@pytest.mark.parametrize(
    "name", ['a"]; x [label="b', "<b>&amp;</b>", "back\\N\\", "{a|b}", "顧客 -> y"]
)
def test_names_stay_text(db, name):
    graph = {"relations": [{"name": name, "rows": 1}]}
    relations, _ = drawn(db.value("SELECT qjoin.dot(%s)", json.dumps(graph)))
    assert [[line.replace("\xa0", " ") for line in lines] for lines, _ in relations] == [
        [name, "1 row"]
    ]


@pytest.mark.parametrize(
    ("order", "message"), [("a, b", "each"), ("a, b, z", '"z"'), ("a b", "commas")]
)
def test_an_order_that_does_not_fit_is_refused(db, order, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        db.run("SELECT qjoin.dot(qjoin.graph(%s), %s::text)", ABC, order)
    assert db.value("SELECT qjoin.dot(NULL)") is None
