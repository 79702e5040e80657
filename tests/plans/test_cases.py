"""The small cases, judged by the work that their plans do beside stock PostgreSQL's."""

import re

import pytest
from checks import (
    OFF,
    UNHEDGED,
    assert_same_rows,
    checked_search,
    corrected,
    cost,
    pin,
    pin_used,
    searches,
    work,
)

from harness import cases
from harness.cluster import REPOSITORY
from harness.plans import is_left_deep, reported_tree


def load(session, name):
    case = cases.read(name)
    session.set({"max_parallel_workers_per_gather": 0})
    case.load(session)
    return case.query


def test_every_case_is_named_by_a_test():
    sources = "".join(file.read_text() for file in (REPOSITORY / "tests").glob("*/test_*.py"))
    named = set(re.findall(r'"([a-z0-9-]+)"', sources))
    assert cases.NAMES and [name for name in cases.NAMES if name not in named] == []


@pytest.mark.parametrize(
    "name",
    [
        "exists-over-three-tables",
        "left-join-to-nested-inner-joins",
        "two-lookups-feed-one-composite-index",
        "two-filtered-branches",
    ],
)
def test_a_plan_that_stock_finds_is_not_missed(db, name):
    query = load(db, name)
    assert cost(db, query) <= 1.25 * cost(db, query, OFF)
    assert cost(db, query, {"qjoin.cost_model": "cout"}) > 1.5 * cost(db, query), (
        "it is easy to miss"
    )
    assert_same_rows(db, query)


@pytest.mark.parametrize(
    "name",
    [
        "one-row-star-of-ten-lookups",
        "cte-of-constants-used-many-times",
        "catalog-index-columns-after-a-migration",
    ],
)
def test_a_small_estimate_that_is_right_is_left_as_it_is(db, name):
    query = load(db, name)
    assert not any("Corrected Estimates" in search for search in searches(db, query))
    assert cost(db, query) <= 1.25 * cost(db, query, OFF)
    assert work(db, query) <= 1.25 * work(db, query, OFF)


def test_one_tables_foreign_keys_need_no_rescue(db):
    db.run("CREATE SCHEMA own; SET search_path = own")
    query = load(db, "information-schema-foreign-keys-of-one-table")
    assert any("subquery_distinct" in search.get("Hedges", "") for search in searches(db, query))
    assert work(db, query) <= 1.5 * work(db, query, OFF)


def test_the_foreign_keys_of_a_hundred_tables_take_far_less_work(db):
    query = load(db, "information-schema-foreign-keys")
    # On version 18, stock's plan is about as good.
    share = 0.5 if db.connection.info.server_version < 180000 else 1
    assert work(db, query) <= share * work(db, query, OFF)
    assert_same_rows(db, query)


PROBED = "orders o JOIN line l ON l.orders_id = o.id JOIN product pr ON pr.id = l.product_id"


@pytest.mark.parametrize(
    "query",
    [
        f"""SELECT p.id FROM person p WHERE p.team_id = 77
            AND NOT EXISTS (SELECT FROM {PROBED} WHERE o.person_id = p.id AND pr.grade < 50)""",
        f"""SELECT p.id FROM person p
            WHERE EXISTS (SELECT FROM {PROBED} WHERE o.person_id = p.id AND pr.grade < 50) LIMIT 5""",
        f"""SELECT p.id, l.name FROM person p LEFT JOIN ({PROBED} AND pr.grade < 50) ON o.person_id = p.id
            ORDER BY p.id LIMIT 5""",
        f"""SELECT p.id FROM person p WHERE p.team_id = 77 AND EXISTS (
                SELECT FROM person q JOIN orders r ON r.person_id = q.id WHERE q.id = p.city_id
                AND NOT EXISTS (SELECT FROM {PROBED} WHERE o.person_id = q.team_id AND pr.grade < 50))""",
    ],
    ids=["anti", "limit", "sorted", "nested"],
)
def test_a_sub_join_is_entered_by_index(db, query):
    load(db, "exists-over-three-tables")
    assert cost(db, query) <= 1.25 * cost(db, query, {**OFF, "from_collapse_limit": 20})
    assert not checked_search(db, query)["Proven Optimal"]


def test_auto_is_bushy_only_where_that_pays_and_the_others_stay_left_deep(db):
    query = load(db, "two-filtered-branches")

    def is_bushy(query, **settings):
        with db.using({f"qjoin.{name}": value for name, value in settings.items()}):
            return not is_left_deep(reported_tree(checked_search(db, query)["Order"]))

    assert is_bushy(query) and checked_search(db, query)["Proven Optimal"]
    assert not is_bushy(f"{query} AND a.id = 5")
    assert not is_bushy(query, tree_shape="left_deep")
    assert not is_bushy(query, cost_model="cout")
    assert not is_bushy(query, solver="greedy")
    assert not is_bushy(query, formulation="precise1")
    assert "(" not in db.value("SELECT join_tree FROM qjoin.solve(qjoin.graph(%s))", query)


def test_the_papers_models_get_no_edge_for_a_shared_index(db):
    query = load(db, "two-lookups-feed-one-composite-index")
    names = "SELECT count(DISTINCT name) FROM qjoin.hubo(qjoin.graph(%s)), unnest(variables) name"
    assert db.value(names, query) == 3 * 3
    order = db.value("SELECT join_order FROM qjoin.solve(qjoin.graph(%s))", query)
    assert set(order[:2]) == {"d1", "d2"}


@pytest.mark.parametrize(
    "name",
    [
        "feed-with-is-null-filters-and-limit",
        "new-tenant-missing-from-statistics",
        "newest-run-with-two-correlated-labels",
        "tag-search-rare-tag-first",
        "skewed-foreign-key-small-parent",
    ],
)
def test_an_estimate_that_misleads_stock_is_mended(db, name):
    query = load(db, name)
    assert work(db, query) <= 0.2 * work(db, query, OFF)


@pytest.mark.parametrize(
    "name",
    [
        "hand-ordered-joins-with-json-filter-last",
        "cte-estimated-at-one-row",
        "selective-join-after-one-row-estimate",
    ],
)
def test_an_estimate_that_misleads_a_plain_search_does_no_harm(db, name):
    """Stock's collapse limits happen to keep it from the trap."""
    query = load(db, name)
    assert work(db, query) <= 1.5 * work(db, query, OFF)
    if name == "cte-estimated-at-one-row" and db.connection.info.server_version >= 170000:
        pytest.skip("from version 17, PostgreSQL sees the statistics behind a CTE")
    assert work(db, query) <= 0.2 * work(db, query, {**UNHEDGED, "qjoin.sample_pages": 0})


def test_a_first_page_is_not_misled_by_its_underestimated_filters(db):
    """Stock's plan does even less work, but takes longer to find than qjoin's takes to run."""
    query = load(db, "first-page-with-underestimated-filters")
    assert work(db, query) < work(db, query, {"qjoin.sample_pages": 0}) / 3


def test_a_work_table_without_statistics_is_counted(db):
    query = load(db, "work-table-without-statistics")
    corrected = db.explain(query)["QJoin"][0]["Corrected Estimates"]
    assert {each["Aliases"] for each in corrected} == {"a", "b"}
    assert all(each["Rows After"] == pytest.approx(1500, rel=0.5) for each in corrected)
    # Stock PostgreSQL's plan handles tens of millions of rows.
    assert work(db, query) < 3e6


@pytest.mark.parametrize(
    "name",
    [
        "matches-only-on-the-first-pages",
        "matches-only-on-the-last-pages",
        "exists-turned-into-a-loop-that-finds-nothing",
        "empty-table-read-after-an-aggregate",
        "early-sort-instead-of-an-index",
    ],
)
def test_rows_in_order_of_arrival_cause_no_loss(db, name):
    query = load(db, name)
    assert work(db, query) <= 2 * work(db, query, OFF) + 100


def test_a_fan_out_that_no_estimate_shows_is_a_bounded_loss(db):
    """qjoin's first plan does about 2.5 times the work of stock's. This keeps that from growing."""
    query = load(db, "lookup-after-a-fan-out")
    assert work(db, query) <= 3 * work(db, query, OFF)
    assert_same_rows(db, query)


def test_a_small_correction_starts_no_workers(db):
    query = load(db, "small-correction-starts-workers")
    db.run("RESET max_parallel_workers_per_gather")
    assert corrected(db, query) and "Gather" not in db.explain_text(query)


@pytest.mark.parametrize(
    "name",
    [
        "row-security-hides-a-runaway-loop",
        "fresh-load-left-joined-to-its-own-subset",
        pytest.param("childless-parent-beside-two-huge-families", marks=pytest.mark.soak),
    ],
)
def test_a_loop_or_scan_that_stock_falls_for_is_avoided(db, name):
    query = load(db, name)
    assert work(db, query) <= 0.2 * work(db, query, OFF)


def test_a_table_is_not_read_again_while_the_statement_fills_it(db):
    query = load(db, "sync-insert-where-not-exists-into-empty-table")
    assert "Nested Loop" not in db.explain_text(query)
    with db.using(OFF):
        assert "Nested Loop" in db.explain_text(query)


def test_a_partitioned_table_without_statistics_borrows_its_one_partitions(db):
    query = load(db, "one-row-by-key-over-hash-partitions")
    assert cost(db, query) < 100
    pin(db, query, checked_search(db, query)["Order"])
    assert pin_used(db, query) and cost(db, query) < 100


def test_a_pin_of_qjoins_own_plan_gets_the_estimates_that_it_was_found_with(db):
    query = load(db, "cancel-waiting-bakes-of-one-recipe")
    unpinned = db.explain(query)["Plan"]
    pin(db, query, "a, lookup b")
    assert pin_used(db, query) and db.explain(query)["Plan"] == unpinned
