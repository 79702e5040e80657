"""Seeded floors on plan quality. Speed belongs in the benchmarks."""

import itertools
import json
from statistics import geometric_mean

import pytest
from checks import OFF, checked_search, cost

from bench.measuring.planners import PLANNERS
from bench.suites import trees
from harness import shapes, snowflake
from harness.plans import nodes


def ratios(session, queries, rival):
    return [
        cost(session, query) / cost(session, query, {**OFF, **PLANNERS[rival]}) for query in queries
    ]


def test_half_the_cost_of_stock_postgresql_at_20_tables(warehouse):
    assert geometric_mean(ratios(warehouse, map(snowflake.query, range(20)), "stock")) <= 0.5


@pytest.mark.parametrize("left_share", [0, 0.25])
def test_no_dearer_than_geqo_at_20_tables(warehouse, left_share):
    found = ratios(
        warehouse, [snowflake.query(seed, left_share=left_share) for seed in range(12)], "geqo"
    )
    assert geometric_mean(found) <= 1.0 and max(found) <= 1.25


def test_close_to_exhaustive_search(warehouse):
    found = ratios(warehouse, [snowflake.query(seed, 10) for seed in range(20)], "exhaustive")
    assert geometric_mean(found) <= 1.06 and sum(ratio <= 1.01 for ratio in found) >= 15


@pytest.mark.parametrize("ending", ["ORDER BY sale.id LIMIT 10", "LIMIT 10"])
def test_limit_keeps_a_fast_start(warehouse, ending):
    wide = [
        snowflake.query(seed, 10, "sale.id").replace("grade =", "grade <>") for seed in range(8)
    ]
    queries = [f"{query} {ending}" for query in wide]
    assert max(ratios(warehouse, queries, "exhaustive")) <= 1.25
    for query in queries:
        checked_search(warehouse, query)


def test_a_fast_start_is_priced_with_its_own_row_estimate(db):
    db.run("""CREATE TABLE fact AS SELECT id, id % 5000 AS g FROM generate_series(1, 30000) id;
              CREATE TABLE long AS SELECT id, id % 50 AS g FROM generate_series(1, 20000) id;
              CREATE TABLE short AS SELECT id, id % 60 AS g FROM generate_series(1, 3000) id;
              ALTER TABLE fact ADD PRIMARY KEY (id);
              CREATE INDEX ON fact (g); CREATE INDEX ON long (g); CREATE INDEX ON short (g);
              ANALYZE fact, long, short""")
    query = """SELECT fact.id FROM short, fact, long
               WHERE short.g = fact.g AND fact.g = long.g ORDER BY fact.id LIMIT 10"""
    alone = {"qjoin.force_order": checked_search(db, query)["Order"]}
    assert cost(db, query) <= 1.01 * cost(db, query, alone)


def test_a_cursor_starts_without_a_sort(warehouse):
    query = snowflake.query(0, 6, "sale.id").replace("grade =", "grade <>") + " ORDER BY sale.id"
    warehouse.set({"cursor_tuple_fraction": 0.001})
    plan = warehouse.explain(f"DECLARE c CURSOR FOR {query}")["Plan"]
    assert "Sort" not in [node["Node Type"] for node in nodes(plan)]


def test_workers_do_not_share_a_single_lookup(db):
    lookup = {"requires": ["one"], "rows": 1, "scan": {"cost": 1e6}}
    parallel = {"cost": 1, "workers": 2}
    graph = {
        "relations": [
            {"name": "one", "rows": 1, "access": {"scan": {"cost": 2}, "parallel": parallel}},
            {"name": "huge", "rows": 1e9, "access": {"scan": {"cost": 1e9}, "lookups": [lookup]}},
        ],
        "joins": [{"left": "one", "right": "huge", "selectivity": 1e-9}],
        "costs": {},
    }
    energy = db.value("SELECT cost FROM qjoin.solve(%s)", json.dumps(graph))
    assert energy == pytest.approx(1e6, rel=1e-4)


def test_a_parallel_start_survives_either_way_round(db):
    db.run("""CREATE TABLE day AS SELECT id FROM generate_series(1, 20000) id;
              CREATE TABLE shop AS SELECT id, id * 900 AS day FROM generate_series(1, 20) id;
              CREATE TABLE sale AS SELECT id % 200 AS shop FROM generate_series(1, 20000) id;
              ALTER TABLE day ADD PRIMARY KEY (id), SET (parallel_workers = 2);
              ALTER TABLE shop SET (parallel_workers = 0);
              ALTER TABLE sale SET (parallel_workers = 0);
              CREATE INDEX ON sale (shop); ANALYZE day, shop, sale;
              CREATE FUNCTION slow(int) RETURNS bool PARALLEL SAFE COST 5000
              LANGUAGE plpgsql AS 'BEGIN RETURN true; END'""")
    query = """SELECT count(*) FROM shop, day, sale
               WHERE day.id = shop.day AND sale.shop = shop.id AND slow(sale.shop)"""
    for order in ["day, shop, sale", "shop, day, sale"]:
        with db.using({"qjoin.force_order": order}):
            assert "Gather" in [node["Node Type"] for node in nodes(db.explain(query)["Plan"])]


def test_bushy_is_never_dearer_and_sometimes_cheaper(warehouse):
    queries = [snowflake.query(seed).replace("grade =", "grade >") for seed in range(6)]
    queries += [snowflake.query(seed) for seed in range(14)]
    found = [
        cost(warehouse, query, {"qjoin.tree_shape": "bushy"})
        / cost(warehouse, query, {"qjoin.tree_shape": "left_deep"})
        for query in queries
    ]
    # At each join PostgreSQL may keep either of two paths whose costs are within 1%.
    assert max(found) <= 1.03 and min(found) < 0.95


@pytest.mark.soak
def test_the_published_trees(db):
    annealed = trees.ratios(db, "anneal", "left_deep", "best_left_deep")
    assert geometric_mean(annealed) <= 1.01 and max(annealed) <= 1.25
    assert geometric_mean(trees.ratios(db, "anneal", "bushy", "best_known")) <= 1.15


def test_a_disabled_scan_that_every_plan_needs_does_not_blunt_the_search(db):
    def ratio(seed):
        graph = db.value("SELECT qjoin.graph(%s)", shapes.query("tree", 41, seed))
        graph["relations"][seed]["access"].pop("lookups", None)
        before = db.value("SELECT cost FROM qjoin.solve(%s)", json.dumps(graph))
        scan = graph["relations"][seed]["access"]["scan"]
        scan.update(startup=scan["startup"] + 1e10, cost=scan["cost"] + 1e10)
        return (db.value("SELECT cost FROM qjoin.solve(%s)", json.dumps(graph)) - 1e10) / before

    assert [ratio(seed) for seed in range(8)] == pytest.approx([1] * 8, rel=0.01)


def test_a_disabled_scan_leaves_the_order_as_good(warehouse):
    warehouse.run("CREATE TEMP TABLE bare AS TABLE channel; ANALYZE bare")
    for seed in range(6):
        query = snowflake.query(seed).replace("JOIN channel ON", "JOIN bare channel ON")
        allowed = checked_search(warehouse, query)["Energy"]
        with warehouse.using({"enable_seqscan": "off"}):
            search = checked_search(warehouse, query)
        assert search["Energy"] % 1e10 < 3 * allowed and search["Energy"] < 2e10


def test_planning_a_dense_cyclic_join_ends(db):
    db.run("""CREATE TABLE edge AS SELECT n % 3000 AS s, n * 7 % 2999 AS t FROM generate_series(1, 20000) n;
              CREATE UNIQUE INDEX ON edge (s, t); CREATE INDEX ON edge (t); ANALYZE edge""")
    pairs = list(itertools.combinations(range(8), 2))
    tables = [f"node v{n}" for n in range(8)] + [f"edge e{a}{b}" for a, b in pairs]
    conditions = [f"e{a}{b}.s = v{a}.id AND e{a}{b}.t = v{b}.id" for a, b in pairs]
    db.set({"statement_timeout": "60s"})
    query = f"SELECT count(*) FROM {', '.join(tables)} WHERE {' AND '.join(conditions)}"
    assert checked_search(db, query)["Relations"] == 36
