"""A join method that a plan names holds for its parallel form too."""

import pytest
from checks import pin, pin_used

from harness.plans import nodes

TABLES = """
CREATE TABLE lane AS SELECT id FROM generate_series(1, 20000) id;
CREATE TABLE tour AS SELECT id, ARRAY[id, id + 1] AS lanes FROM generate_series(1, 20000) id;
ALTER TABLE tour ADD PRIMARY KEY (id); CREATE INDEX ON tour USING gin (lanes); ANALYZE lane, tour
"""
CHEAP_WORKERS = {
    "parallel_setup_cost": 0,
    "parallel_tuple_cost": 0,
    "min_parallel_table_scan_size": 0,
}


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("method", ["loop", "lookup"])
@pytest.mark.parametrize("condition", ["tour.id = lane.id", "lanes @> ARRAY[lane.id]"])
def test_a_loop_looks_nothing_up_and_a_lookup_does(db, condition, method, workers):
    db.run(TABLES)
    db.set({**CHEAP_WORKERS, "max_parallel_workers_per_gather": workers})
    query = f"SELECT * FROM lane JOIN tour ON {condition}"
    assert pin(db, query, f"lane, {method} tour") == pin_used(db, query)

    plan = list(nodes(db.explain(query)["Plan"]))
    assert any(node["Node Type"] == "Gather" for node in plan) == (workers > 0)
    assert any("Index Cond" in node for node in plan) == (method == "lookup")
