"""Each hedge acts on a query that needs it, says so, and can be switched off."""

import re

import psycopg
import pytest
from checks import OFF, UNHEDGED, checked_search, cost

from harness.cluster import REPOSITORY
from harness.everyday import queries
from harness.plans import nodes

FOLDER = REPOSITORY / "src/planner/hedges"
NAMES = re.findall(r"^    &(\w+)::", (FOLDER / "mod.rs").read_text(), re.MULTILINE)
assert NAMES


def example(name):
    """The query that the hedge's file begins with."""
    text = re.sub(r"//! ?", "", (FOLDER / f"{name}.rs").read_text())
    return re.search(r"```sql\n(.*?)```", text, re.DOTALL)[1]


def acted(explained):
    return [name for search in explained["QJoin"] for name in search.get("Hedges", "").split(", ")]


@pytest.mark.parametrize("name", NAMES)
def test_a_hedge_changes_its_examples_plan_unless_it_is_disabled(shop, name):
    shop.set({"jit": "on"})
    if name == "spare_workers":
        shop.set({"max_parallel_workers_per_gather": 2, "parallel_setup_cost": 100})
    if name == "restrain_jit" and not shop.value("SELECT pg_jit_available()"):
        pytest.skip("needs a server with JIT")
    hedged = shop.explain(example(name))
    shop.set({"qjoin.disabled_hedges": f" {name.upper()}, "})
    plain = shop.explain(example(name))
    assert name in acted(hedged) and name not in acted(plain)
    assert (hedged["Plan"], hedged.get("JIT")) != (plain["Plan"], plain.get("JIT"))


@pytest.mark.parametrize("page", ["estimates.md", "benchmarks.md"])
def test_the_manuals_tables_show_every_hedge(page):
    text = (REPOSITORY / "docs" / page).read_text()
    table = re.search(r"^\| Hedge \|.*?\n\n", text, re.MULTILINE | re.DOTALL)[0]
    assert sorted(re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)) == sorted(NAMES)


@pytest.mark.parametrize("names", ["rescan", "all, x", "no_rescan empty_first", "é"])
def test_an_unknown_name_is_refused_with_the_known_ones(db, names):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=", ".join(NAMES)):
        db.set({"qjoin.disabled_hedges": names})


def test_without_hedges_and_reads_the_estimates_are_postgresqls(shop):
    def scans(query):
        found = nodes(shop.explain(query)["Plan"])
        return {n["Alias"]: n["Plan Rows"] for n in found if n["Node Type"] == "Seq Scan"}

    shop.set({**UNHEDGED, "qjoin.sample_pages": 0})
    compared = 0
    for query in (queries.query(seed, 6).sql for seed in range(60)):
        assert not any(
            {"Hedges", "Corrected Estimates"} & set(s) for s in shop.explain(query)["QJoin"]
        )
        own = scans(query)
        with shop.using(OFF):
            stock = scans(query)
        assert all(own[alias] == stock[alias] for alias in own.keys() & stock.keys())
        compared += len(own.keys() & stock.keys())
    assert compared > 30


@pytest.mark.parametrize("name", ["no_rescan", "empty_first"])
def test_a_hedged_plan_shows_the_cost_that_postgresql_gives_it(shop, name):
    query = example(name)
    assert name in checked_search(shop, query)["Hedges"]
    plan = shop.value(
        "SELECT plan FROM qjoin.tune(%s, budget => '1 s') WHERE entrant = 'current plan'", query
    )
    assert cost(shop, query) == cost(shop, query, {**UNHEDGED, "qjoin.force_order": plan})


def test_a_sort_that_the_query_asks_for_is_no_hedge(db):
    query = "SELECT * FROM (SELECT * FROM c ORDER BY y) q JOIN node ON node.id = q.id WHERE node.id < 100"
    assert "Sort" in db.explain_text(query) and "early_sort" not in acted(db.explain(query))
