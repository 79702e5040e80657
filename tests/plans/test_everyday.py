"""Kinds of everyday query that are easy to plan worse than stock PostgreSQL does."""

import pytest
from checks import OFF, assert_same_rows, checked_search, corrected, cost, pin, work

from harness.plans import nodes

LOOKUP_ANTI_JOIN = """payment p JOIN status s ON s.id = p.status_id
    WHERE NOT EXISTS (SELECT FROM orders o WHERE o.status_id = s.id)"""
FIRST_PAGE = """SELECT o.id, p.name, c.name FROM orders o JOIN person p ON p.id = o.person_id
    JOIN city c ON c.id = p.city_id JOIN line l ON l.orders_id = o.id
    WHERE o.grade < 3 ORDER BY o.name LIMIT 20"""
INTERLEAVED = """SELECT t.id, o3.name, s4.name, s7.name FROM team t
    LEFT JOIN (org o2 JOIN orders o3 ON o3.org_id = o2.id JOIN status s4 ON s4.id = o3.status_id
               JOIN city c5 ON c5.id = o2.city_id) ON o2.id = t.org_id
    LEFT JOIN (depot d6 JOIN stock s7 ON s7.depot_id = d6.id) ON d6.city_id = c5.id
    WHERE t.org_id = 386"""


@pytest.mark.parametrize(
    "query",
    [
        f"""SELECT p.name FROM {LOOKUP_ANTI_JOIN} AND p.orders_id IN (
                SELECT o.id FROM orders o JOIN line l ON l.orders_id = o.id WHERE o.status_id = 6)""",
        """SELECT r.name, s.name, c.name FROM org o JOIN city c ON c.id = o.city_id
           JOIN orders r ON r.org_id = o.id JOIN status s ON s.id = r.status_id
           WHERE NOT EXISTS (SELECT FROM payment p WHERE p.status_id = s.id)
           ORDER BY o.id DESC LIMIT 20""",
        """SELECT p.id, l.name FROM product p JOIN line l ON l.product_id = p.id
           JOIN category c ON c.id = p.category_id WHERE p.id <= 57 ORDER BY p.id DESC LIMIT 20""",
    ],
    ids=[
        "an anti join is not put off for a lower estimate",
        "a limit does not scan a table for a row that may not exist",
        "a limit does not merge through an index to a few keys",
    ],
)
def test_it_does_little_where_stock_does_little(shop, query):
    """Each of the large tables has 70,000 rows or more."""
    assert work(shop, query) < 5000
    assert work(shop, query, OFF) < 5000


@pytest.mark.parametrize(
    "query",
    [
        """SELECT count(*) FROM product p JOIN stock s ON s.product_id = p.id WHERE p.vendor_id = 134
           AND NOT EXISTS (SELECT FROM product_tag t WHERE t.grade < 30 AND t.product_id = p.id)""",
        """SELECT t.id, o.name, d.name FROM team t JOIN org o ON o.id = t.org_id
           JOIN person p ON p.team_id = t.id JOIN city c ON c.id = p.city_id
           JOIN country n ON n.id = c.country_id JOIN depot d ON d.city_id = c.id
           WHERE t.active ORDER BY t.id DESC LIMIT 20""",
        """SELECT o.id, x.name FROM orders o JOIN person p ON p.id = o.person_id
           JOIN (SELECT status_id, name FROM payment OFFSET 0) x ON x.status_id = o.status_id
           WHERE o.person_id = 21598 ORDER BY o.day LIMIT 50""",
    ],
    ids=[
        "an anti join has no cache",
        "a small join is sorted for its first rows",
        "a limit may loop over a few rows that fan out",
    ],
)
def test_it_finds_the_plan_of_exhaustive_search(shop, query):
    assert cost(shop, query) <= 1.1 * cost(shop, query, OFF)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_sub_join_is_entered_by_index_with_and_without_parallel_query(shop, workers):
    query = """SELECT g.id FROM org g WHERE EXISTS (
        SELECT FROM team t JOIN person p ON p.team_id = t.id JOIN orders o ON o.person_id = p.id
        JOIN city c ON c.id = p.city_id WHERE t.org_id = g.id)"""
    shop.set({"max_parallel_workers_per_gather": workers})
    assert cost(shop, query) <= 1.1 * cost(shop, query, OFF)
    assert work(shop, query) < 20_000


def test_a_table_is_not_looped_over_a_join_that_only_seems_small(shop):
    """The anti join is estimated at one row, and has over a thousand."""
    query = """SELECT p.id, c.name, n.name, v.name FROM person p JOIN city c ON c.id = p.city_id
        JOIN country n ON n.id = c.country_id JOIN vendor v ON v.country_id = n.id
        WHERE p.day BETWEEN 892 AND 943 AND NOT EXISTS (
            SELECT FROM team t JOIN org g ON g.id = t.org_id JOIN orders o ON o.org_id = g.id
            JOIN status s ON s.id = o.status_id WHERE g.id <= 52 AND t.id = p.team_id)"""
    assert work(shop, query) < 500_000


def test_a_hash_table_is_not_filled_again_for_each_of_many_rows(shop):
    query = """SELECT p.id, count(*) FROM payment p WHERE p.status_id IN (
        SELECT s.id FROM status s JOIN orders o ON o.status_id = s.id JOIN person e ON e.id = o.person_id
        JOIN team t ON t.id = e.team_id) GROUP BY 1"""

    def loops():
        return [n for n in nodes(shop.explain(query)["Plan"]) if n["Node Type"] == "Nested Loop"]

    shop.set({"enable_hashagg": "off"})
    assert not loops()
    shop.set({"qjoin.disabled_hedges": "no_rescan"})
    assert loops()


def test_no_order_escapes_a_correction_through_a_third_equal_column(shop):
    query = """SELECT max(t.name), max(r.name), max(x.name) FROM product_tag t
        JOIN product p ON t.product_id = p.id JOIN review r ON r.product_id = p.id
        JOIN product x ON x.category_id = p.category_id WHERE p.id <= 3"""
    assert "p, r" in corrected(shop, query)
    assert "p" in checked_search(shop, query)["Order"].split(", ")[:2]


def test_a_correction_reaches_the_semi_join_above_it(shop):
    query = """SELECT o.name FROM orders o JOIN org g ON g.id = o.org_id WHERE EXISTS (
        SELECT FROM city c JOIN person p ON p.city_id = c.id
        WHERE c.day + c.grade > 1080 AND c.id = g.city_id)"""
    assert corrected(shop, query)["c"][0] < 10
    assert shop.explain(query)["Plan"]["Plan Rows"] < 20_000


@pytest.mark.parametrize(
    ("subquery", "keys"),
    [
        ("SELECT max(name), orders_id AS key FROM payment GROUP BY 2", [[2]]),
        ("SELECT DISTINCT orders_id AS key, day FROM payment", [[1, 2]]),
        ("SELECT orders_id AS key FROM payment GROUP BY 1, day", None),
        ("SELECT orders_id AS key FROM payment GROUP BY ROLLUP (1)", None),
    ],
)
def test_the_model_knows_a_grouped_subquerys_key(shop, subquery, keys):
    query = f"SELECT * FROM orders o JOIN ({subquery}) x ON x.key = o.id"
    relations = shop.value("SELECT qjoin.graph(%s)", query)["relations"]
    assert relations[1]["access"].get("unique_keys") == keys


def sorts_below_a_join(session, query):
    joins = [node for node in nodes(session.explain(query)["Plan"]) if "Join Type" in node]
    return any(join["Plans"][0]["Node Type"] == "Sort" for join in joins)


def test_a_first_page_is_sorted_before_its_lookups(shop):
    assert sorts_below_a_join(shop, FIRST_PAGE)
    assert work(shop, FIRST_PAGE) < 0.7 * work(shop, FIRST_PAGE, OFF)
    with shop.using(OFF):
        expected = shop.rows(FIRST_PAGE)
    assert shop.rows(FIRST_PAGE) == expected
    with shop.using({"qjoin.cost_model": "cout"}):
        assert not sorts_below_a_join(shop, FIRST_PAGE)


def test_a_pin_keeps_the_early_sort(shop):
    plan = shop.value("SELECT plan FROM qjoin.tune(%s) WHERE entrant = 'current plan'", FIRST_PAGE)
    before = shop.explain(FIRST_PAGE)["Plan"]
    shop.run("BEGIN")
    pin(shop, FIRST_PAGE, plan)
    explained = shop.explain(FIRST_PAGE)
    assert explained["QJoin"][0]["Solver"] == "pinned" and explained["Plan"] == before


def test_a_sort_key_is_not_computed_for_rows_that_a_join_removes(shop):
    person = shop.value("SELECT min(person_id) FROM orders WHERE grade < 3")
    query = FIRST_PAGE.replace("o.name LIMIT", f"1.0 / (o.person_id - {person}), o.id LIMIT")
    assert_same_rows(shop, query.replace("WHERE", f"WHERE p.name <> 'person {person}' AND"))


def test_an_outer_join_to_another_ones_sub_join_costs_no_more_than_stocks(shop):
    assert cost(shop, INTERLEAVED) <= 1.01 * cost(shop, INTERLEAVED, OFF)
    assert not checked_search(shop, INTERLEAVED)["Proven Optimal"]
    assert_same_rows(shop, INTERLEAVED)


def test_a_sort_that_is_soon_done_spares_a_large_fan_out(shop):
    query = """SELECT o.id, q.name FROM orders o JOIN person p ON p.id = o.person_id
        LEFT JOIN (status s JOIN payment q ON q.status_id = s.id JOIN orders r ON r.id = q.orders_id)
        ON s.id = o.status_id WHERE o.id <= 50 ORDER BY o.day LIMIT 50"""
    assert work(shop, query) < 50_000


def test_groups_are_sorted_before_a_fan_out(shop):
    query = """SELECT o.id, max(t.name || p.name || s.name) FROM org g JOIN orders o ON o.org_id = g.id
        JOIN status s ON s.id = o.status_id JOIN person p ON p.id = o.person_id
        JOIN team t ON t.org_id = g.id WHERE g.grade < 11
        AND NOT EXISTS (SELECT FROM payment x WHERE x.grade = 80 AND x.orders_id = o.id) GROUP BY 1"""
    shop.set({"enable_hashagg": "off"})
    assert sorts_below_a_join(shop, query)
    assert cost(shop, query) <= 1.1 * cost(shop, query, OFF)
    assert_same_rows(shop, query)
