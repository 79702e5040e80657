"""A query without rows ends as soon as a cheap input has shown that."""

import pytest
from checks import OFF, assert_same_rows, corrected, cost, pages_read, work

from harness.plans import nodes

NO_READS = {"qjoin.sample_pages": 0}
NO_ROW = (0, "no row found")
# Each filter is estimated at a row or more, and only the first finds one.
SOME_STATUS = "SELECT id, name FROM status WHERE grade = 3"
NO_STATUS = "SELECT id, name FROM status WHERE grade = 77"
NEWEST_ORDERS = """SELECT o.id, s.name, p.day FROM orders o JOIN person p ON p.id = o.person_id
    {join} ({status}) s ON s.id = o.status_id ORDER BY o.id DESC LIMIT 20"""
BUSIEST = """WITH busiest AS MATERIALIZED (
    SELECT person_id, max(name) AS name FROM orders GROUP BY 1)"""


def newest_orders(status, join="JOIN"):
    return NEWEST_ORDERS.format(status=status, join=join)


@pytest.mark.parametrize(
    "status",
    [
        NO_STATUS,
        f"{NO_STATUS} AND day < 500 UNION ALL {NO_STATUS} AND day >= 500",
        f"SELECT id, max(name) AS name FROM ({NO_STATUS}) x GROUP BY 1",
        f"WITH x AS MATERIALIZED ({NO_STATUS}) SELECT * FROM x",
    ],
    ids=["table", "union all", "subquery", "cte"],
)
def test_an_empty_relation_is_found_and_read_first(shop, status):
    query = newest_orders(status)
    assert NO_ROW in corrected(shop, query).values()
    assert work(shop, query) < 200


def test_stock_goes_through_the_whole_index_for_it(shop):
    assert work(shop, newest_orders(NO_STATUS), OFF) > 80_000


def test_a_relation_that_has_its_row_keeps_the_fast_start(shop):
    query = newest_orders(SOME_STATUS)
    assert not corrected(shop, query)
    assert cost(shop, query) <= 1.01 * cost(shop, query, OFF)


@pytest.mark.parametrize(
    ("status", "join"),
    [
        (NO_STATUS, "LEFT JOIN"),
        (NO_STATUS, "FULL JOIN"),
        (f"{NO_STATUS} UNION ALL {SOME_STATUS}", "JOIN"),
        (f"SELECT 1 + count(*) AS id, max(name) AS name FROM ({NO_STATUS}) x", "JOIN"),
        (f"SELECT 1 AS id, name FROM ({NO_STATUS}) x GROUP BY ROLLUP (name)", "JOIN"),
        (f"SELECT id, s.name FROM status s LEFT JOIN ({NO_STATUS}) x USING (id) LIMIT 3", "JOIN"),
    ],
)
def test_a_relation_that_the_result_can_do_without_is_not_reported(shop, status, join):
    query = newest_orders(status, join)
    assert NO_ROW not in corrected(shop, query).values()
    assert_same_rows(shop, query)


def test_it_reads_nothing_if_told_so_or_if_little_is_at_stake(shop):
    query = newest_orders(NO_STATUS)
    assert pages_read(shop, query) == 1
    assert pages_read(shop, query.replace("ORDER BY", "WHERE o.id = 5 ORDER BY")) == 0
    with shop.using(NO_READS):
        assert pages_read(shop, query) == 0


def test_it_does_not_tell_a_role_about_a_table_that_is_closed_to_it(shop):
    shop.run("BEGIN")
    shop.run(f"CREATE VIEW v AS {newest_orders(NO_STATUS)}; GRANT SELECT ON v TO visitor")
    assert NO_ROW in corrected(shop, "TABLE v").values()
    shop.run("SET ROLE visitor")
    assert not corrected(shop, "TABLE v")


def test_a_cached_plan_finds_the_rows_that_came_later(shop):
    shop.run("BEGIN")
    shop.run(f"PREPARE newest AS {newest_orders(NO_STATUS)}")
    assert not shop.rows("EXECUTE newest")
    shop.run("UPDATE status SET grade = 77 WHERE id = 2")
    assert len(shop.rows("EXECUTE newest")) == 20
    assert NO_ROW in corrected(shop, "EXECUTE newest").values()


@pytest.mark.parametrize(
    "query",
    [
        """SELECT o.name FROM org o JOIN city c ON c.id = o.city_id
           WHERE o.id = 276 AND c.grade = 200 - 101 AND c.day < 5 AND EXISTS (
               SELECT FROM depot d JOIN stock s ON s.depot_id = d.id
               JOIN product p ON p.id = s.product_id WHERE d.city_id = c.id)""",
        """SELECT o.name, x.name FROM org o JOIN city c ON c.id = o.city_id JOIN (
               SELECT t.org_id, max(p.name) AS name FROM team t JOIN person p ON p.team_id = t.id
               GROUP BY 1) x ON x.org_id = o.id
           WHERE o.id <= 2 AND c.grade = 66""",
        f"""{BUSIEST} SELECT b.name FROM team t JOIN person p ON p.team_id = t.id
            JOIN busiest b ON b.person_id = p.id WHERE t.id = 1573 AND t.grade = 5""",
        """SELECT o.name, c.name, s.name FROM org o JOIN LATERAL (
               SELECT name FROM team WHERE org_id = o.id AND grade > 200 LIMIT 1) c ON true
           LEFT JOIN (depot d JOIN stock s ON s.depot_id = d.id
               JOIN product p ON p.id = s.product_id) ON d.city_id = o.city_id
           WHERE o.id = 69""",
    ],
    ids=["order", "sides", "cte", "lateral"],
)
def test_without_a_read_a_likely_empty_join_comes_before_costly_work(shop, query):
    assert not shop.rows(query)
    assert work(shop, query, NO_READS) < 1000 < cost(shop, query, NO_READS)


def test_no_worker_is_started_for_a_join_that_was_seen_empty(shop):
    def workers(status):
        query = f"""SELECT count(*), max(l.name) FROM ({status}) s
            JOIN orders o ON o.status_id = s.id JOIN line l ON l.orders_id = o.id"""
        return sum(node.get("Workers Planned", 0) for node in nodes(shop.explain(query)["Plan"]))

    shop.set({"max_parallel_workers_per_gather": 2, "parallel_setup_cost": 100})
    assert workers(SOME_STATUS) > 0
    assert workers(NO_STATUS) == 0


def test_a_join_that_is_likely_empty_is_not_compiled_for_its_cost_alone(shop):
    def is_compiled(status, threshold):
        query = f"""SELECT count(*) FROM ({status}) s JOIN orders o ON o.status_id = s.id
            JOIN payment p ON p.status_id = s.id"""
        with shop.using({"jit_above_cost": threshold * cost(shop, query)}):
            return "JIT" in shop.explain(query)

    shop.set({"jit": "on"})
    if not shop.value("SELECT pg_jit_available()"):
        pytest.skip("needs a server with JIT")
    assert is_compiled(SOME_STATUS, 0.5)
    assert not is_compiled(NO_STATUS, 0.5)
    assert is_compiled(NO_STATUS, 0)
