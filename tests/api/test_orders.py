import pytest
from checks import ABC, OFF, assert_same_rows, checked_search

from harness import shapes, snowflake
from harness.plans import is_left_deep, nodes, reported_tree


@pytest.mark.parametrize("solver", ["auto", "exact", "anneal", "greedy"])
@pytest.mark.parametrize("cost_model", ["postgres", "cout"])
@pytest.mark.parametrize("shape", ["left_deep", "bushy"])
def test_the_plan_has_the_reported_order(warehouse, solver, cost_model, shape):
    warehouse.set(
        {"qjoin.solver": solver, "qjoin.cost_model": cost_model, "qjoin.tree_shape": shape}
    )
    for seed, size in enumerate([2, 3, 5, 8, 11, 14, 14, 20]):
        search = checked_search(warehouse, snowflake.query(seed, size, left_share=seed % 2 / 4))
        assert search["Relations"] == size
        assert solver in ("auto", search["Solver"])
        assert shape == "bushy" or is_left_deep(reported_tree(search["Order"]))


def test_auto_is_exact_when_small_and_anneals_when_large(db):
    small, large = (checked_search(db, shapes.query("star", size)) for size in (4, 30))
    assert (small["Solver"], small["Proven Optimal"]) == ("exact", True)
    assert (large["Solver"], large["Proven Optimal"]) == ("anneal", False)


def test_exact_hands_over_past_its_limit(db):
    db.set({"qjoin.solver": "exact", "qjoin.cost_model": "cout"})
    search = checked_search(db, shapes.query("star", 60))
    assert search["Solver"] == "anneal" and "annealer took over" in search["Note"]


@pytest.mark.parametrize("shape", ["chain", "star", "tree"])
def test_more_than_64_relations(db, shape):
    query = shapes.query(shape, 130)
    assert checked_search(db, query)["Relations"] == 130
    assert_same_rows(db, query)


def test_a_cross_product_too_large_for_float8(db):
    query = "SELECT 1 FROM " + ", ".join(f"node n{number}" for number in range(120))
    for cost_model in ["postgres", "cout"]:
        db.set({"qjoin.cost_model": cost_model})
        assert checked_search(db, query)["Energy"] > 1e90


def test_the_same_seed_gives_the_same_plan_with_any_number_of_threads(db):
    def plan(workers):
        db.set({"qjoin.workers": workers, "qjoin.seed": 7})
        return db.explain(shapes.query("tree", 60))

    assert plan(1) == plan(1) == plan(2) == plan(8)


def test_switched_off_the_output_is_that_of_a_server_without_qjoin(db, plain_server):
    query = shapes.query("tree", 14)
    with plain_server.connect() as plain, db.using(OFF):
        plain.run(shapes.NODE_TABLE)
        assert db.explain_text(query, "VERBOSE") == plain.explain_text(query, "VERBOSE")
        assert db.explain(query, "SUMMARY").keys() == plain.explain(query, "SUMMARY").keys()


def test_parallel_paths_stay(warehouse):
    query = "SELECT count(*) FROM sale JOIN customer c ON c.id = customer_id JOIN city ON city.id = city_id"
    plan = warehouse.explain(query)["Plan"]
    gather = next(node for node in nodes(plan) if node["Node Type"] == "Gather")
    assert sum("Join Type" in node for node in nodes(gather)) == 2
    assert_same_rows(warehouse, query)


def test_partitionwise_paths_stay(db):
    for table in "pqr":
        db.run(f"CREATE TABLE {table} (id int, x int) PARTITION BY HASH (id)")
        for part in range(4):
            db.run(
                f"CREATE TABLE {table}{part} PARTITION OF {table} FOR VALUES WITH (MODULUS 4, REMAINDER {part})"
            )
        db.run(
            f"INSERT INTO {table} SELECT id, id % 50 FROM generate_series(1, 8000) id; ANALYZE {table}"
        )
    db.set({"enable_partitionwise_join": "on", "work_mem": "64kB"})
    query = (
        "SELECT count(*) FROM a JOIN p ON p.x = a.id JOIN q ON q.id = p.id JOIN r ON r.id = q.id"
    )
    appends = [node for node in nodes(db.explain(query)["Plan"]) if node["Node Type"] == "Append"]
    assert any("Join Type" in append["Plans"][0] for append in appends)
    assert_same_rows(db, query)


@pytest.mark.parametrize("formulation", ["precise1", "precise2", "heuristic"])
@pytest.mark.parametrize("solver", ["exact", "anneal"])
def test_the_planner_uses_the_papers_formulations(db, formulation, solver):
    db.set({"qjoin.cost_model": "cout"})
    factored = checked_search(db, ABC)
    db.set({"qjoin.formulation": formulation, "qjoin.solver": solver})
    search = checked_search(db, ABC)
    assert (search["Formulation"], search["Solver"], search["Variables"]) == (
        formulation,
        solver,
        4,
    )
    assert search["Energy"] == factored["Energy"]


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (shapes.query("star", 20), "500000 terms"),
        ("SELECT * FROM a LEFT JOIN b ON b.id = a.x", "outer, semi, anti or lateral"),
        ("SELECT * FROM a, b", "disconnected"),
    ],
)
def test_the_planner_says_when_it_needs_the_factored_form(db, query, reason):
    db.set({"qjoin.formulation": "precise1"})
    search = checked_search(db, query)
    assert search["Formulation"] == "factored" and reason in search["Note"]
