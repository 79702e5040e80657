import json
import re
from pathlib import Path

import psycopg
import pytest

from harness import data, shapes

A, B = {"name": "a", "rows": 10}, {"name": "b", "rows": 40}
AB = {"left": "a", "right": "b", "selectivity": 0.1}
FORMULATIONS = ["auto", "precise1", "precise2", "heuristic"]


def solve(session, graph, arguments=""):
    text = graph if isinstance(graph, str) else json.dumps(graph)
    return session.record(f"SELECT * FROM qjoin.solve(%s{arguments and ', '}{arguments})", text)


def test_the_papers_sums(db):
    total = (
        "SELECT sum((qjoin.solve(graph, %s, %s)).cost) FROM jsonb_array_elements(%s::jsonb) graph"
    )
    for line in data.json_lines("paper-graphs.jsonl"):
        methods = [("greedy", "auto", "greedy_cost_sum")]
        if "dp_cost_sum" in line:
            methods += [(solver, "auto", "dp_cost_sum") for solver in ["auto", "exact", "dp"]]
            methods += [
                ("auto", name, "dp_cost_sum") for name in FORMULATIONS[1:3] if line["relations"] < 5
            ]
        for solver, formulation, key in methods:
            found = db.value(total, solver, formulation, json.dumps(line["graphs"]))
            assert found == pytest.approx(line[key], rel=1e-9), (
                line["shape"],
                line["relations"],
                solver,
            )


def test_the_whole_row(db):
    assert solve(db, {"relations": [A, B], "joins": [AB]}) == {
        "join_order": ["a", "b"],
        "cost": 40,
        "join_tree": "a, b",
        "solver": "exact",
        "formulation": "factored",
        "cost_model": "cout",
        "optimal": True,
        "valid_share": None,
        "note": None,
    }
    assert db.value("SELECT qjoin.solve(NULL)") is None


def test_cross_products_can_win(db):
    relations = [{"name": "a", "rows": 2}, {"name": "b", "rows": 1000}, {"name": "c", "rows": 2}]
    graph = {"relations": relations, "joins": [AB, {**AB, "left": "c"}]}
    assert solve(db, graph, "'dp'")["cost"] == pytest.approx(200 + 40)
    assert solve(db, graph, "' DP_Cross '")["cost"] == pytest.approx(4 + 40)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("solver", ["exact", "anneal", "greedy"])
def test_unusual_graphs(db, solver, formulation):
    arguments = f"'{solver}', '{formulation}'"
    single = solve(db, {"relations": [A]}, arguments)
    assert (single["join_order"], single["cost"]) == (["a"], 0)
    parallel = {"relations": [A, B], "joins": [AB, {"left": "b", "right": "a", "selectivity": 0.5}]}
    assert solve(db, parallel, arguments)["cost"] == pytest.approx(20)
    assert solve(db, {"relations": [{**A, "rows": 0}, B], "joins": [AB]}, arguments)["cost"] == 0
    names = ["顧客", 'заказ "1", {x}\\']
    foreign = {
        "relations": [{**A, "name": name} for name in names],
        "joins": [{**AB, "left": names[0], "right": names[1]}],
    }
    assert solve(db, foreign, arguments)["join_order"] == names


@pytest.mark.parametrize(
    ("graph", "field"),
    [
        ([], "graph"),
        ({}, "`relations`"),
        ({"relations": []}, "relations"),
        ({"relations": [A, A]}, "relations[1].name"),
        ({"relations": [{**A, "name": 1}]}, "relations[0].name"),
        ({"relations": [{"name": "a"}]}, "`rows`"),
        ({"relations": [A, {**B, "rows": -1}]}, "relations[1].rows"),
        ({"relations": [{**A, "rows": "10"}]}, "relations[0].rows"),
        ('{"relations": [{"name": "a", "rows": 1e400}]}', "relations[0].rows"),
        ({"relations": [A, B], "joins": {}}, "joins"),
        ({"relations": [A, B], "join": [AB]}, 'joins: missing, and "join"'),
        ({"relations": [A], "joins": [AB]}, "joins[0].right"),
        ({"relations": [A], "joins": [{**AB, "right": "a"}]}, "joins[0]"),
        ({"relations": [A, B], "joins": [{**AB, "selectivity": 0}]}, "joins[0].selectivity"),
        ({"relations": [A, B], "joins": [AB, {**AB, "selectivity": 1.5}]}, "joins[1].selectivity"),
        ({"relations": [A, B], "joins": [{**AB, "class": 0}]}, "joins[0].class"),
        (
            {"relations": [A, {**B, "special": {"kind": "left", "after": ["z"]}}]},
            "special.after[0]",
        ),
        ({"relations": [{**A, "lateral": ["b"]}, {**B, "lateral": ["a"]}]}, "ordering rules"),
    ],
)
def test_a_bad_graph_gets_an_error_that_names_the_field(db, graph, field):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=re.escape(field)):
        solve(db, graph)


@pytest.mark.parametrize(
    "argument", ["solver => 'best'", "effort => 0", "beam_width => 0", "cost_model => 'postgres'"]
)
def test_a_bad_argument_is_named(db, argument):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=argument.split()[0]):
        solve(db, {"relations": [A]}, argument)


def test_past_float8s_precision_nothing_is_called_optimal(db):
    graph = shapes.graph("chain", 14).replace('"rows": ', '"rows": 1000')
    found = solve(db, graph, "formulation => 'precise2'")
    assert not found["optimal"] and "float8" in found["note"]
    db.run("SELECT count(*) FROM qjoin.hubo(%s, 'precise2')", graph)
    assert "float8" in db.notices[0]
    assert solve(db, shapes.graph("chain", 6), "formulation => 'precise2'")["optimal"]


def test_a_stored_graph_still_opens(db):
    stored = (Path(__file__).parents[1] / "stored/graph-0.1.0.json").read_text()
    found = solve(db, stored, "'exact'")
    assert found["cost_model"] == "postgres"
    assert sorted(found["join_order"]) == sorted(
        relation["name"] for relation in json.loads(stored)["relations"]
    )


@pytest.mark.parametrize(
    ("formulation", "shape", "size"),
    [("heuristic", shape, 60) for shape in ["chain", "cycle", "star", "tree"]]
    + [("heuristic", "clique", 15), ("precise1", "chain", 10), ("precise1", "star", 7)]
    + [
        ("precise2", "chain", 13),
        ("precise2", "cycle", 10),
        ("precise2", "tree", 9),
        ("precise2", "clique", 6),
    ],
)
def test_the_annealer_solves_the_papers_polynomials(db, formulation, shape, size):
    for seed in range(2):
        graph = shapes.graph(shape, size, seed)
        annealed, exact = (
            solve(db, graph, f"'{way}', '{formulation}'") for way in ["anneal", "exact"]
        )
        assert annealed["valid_share"] >= 0.9 and annealed["cost"] <= 1.01 * exact["cost"]
