"""Queries that PostgreSQL's collapse limits plan badly."""

import pytest
from checks import OFF, assert_same_rows, checked_search, cost, searches

from harness import snowflake


def assert_much_cheaper(session, query, relations):
    assert [search["Relations"] for search in searches(session, query)] == [relations]
    assert cost(session, query) < cost(session, query, OFF) / 2
    assert_same_rows(session, query)


def test_nine_tables_with_the_only_filter_on_the_last(warehouse):
    tables = ["store", "employee", "promotion", "day", "channel", "product"]
    joins = " ".join(f"JOIN {table} ON {table}.id = sale.{table}_id" for table in tables)
    query = f"""SELECT count(*) FROM sale {joins} JOIN brand ON brand.id = product.brand_id
                JOIN customer ON customer.id = sale.customer_id WHERE customer.name = 'customer 7'"""
    assert_much_cheaper(warehouse, query, 9)


@pytest.mark.parametrize(
    "join",
    [
        "product v{n} ON v{n}.id = sale.product_id + {n}",
        "pair v{n} ON v{n}.owner = sale.id AND v{n}.key = {n}",
    ],
)
@pytest.mark.soak
def test_thirty_left_joins(warehouse, join):
    warehouse.run(
        """CREATE TEMP TABLE pair AS SELECT owner, key, 'value' AS name
           FROM generate_series(1, 2000) owner, generate_series(1, 30) key;
           ALTER TABLE pair ADD PRIMARY KEY (owner, key); ANALYZE pair"""
    )
    joins = " ".join(f"LEFT JOIN {join.format(n=n)}" for n in range(1, 31))
    query = f"""SELECT {", ".join(f"v{n}.name" for n in range(1, 31))} FROM sale {joins}
                JOIN customer ON customer.id = sale.customer_id WHERE customer.name = 'customer 7'"""
    assert_much_cheaper(warehouse, query, 32)
    assert checked_search(warehouse, query)["Order"].startswith(
        ("customer, sale", "sale, customer")
    )


def test_twenty_tables_filtered_only_by_a_subquery(warehouse):
    unfiltered = snowflake.query(0).partition("WHERE")[0]
    query = f"{unfiltered} WHERE sale.id IN (SELECT c.x FROM c WHERE c.y = 1)"
    assert_much_cheaper(warehouse, query, 21)


def test_views_on_views_that_join_on_one_id(warehouse):
    # PostgreSQL 18 would remove these self-joins.
    warehouse.run(
        "SELECT set_config(name, 'off', false) FROM pg_settings WHERE name ~ 'self_join_elimination'"
    )
    warehouse.run("CREATE TEMP VIEW level0 AS SELECT id, grade FROM customer")
    for level in range(1, 5):
        warehouse.run(
            f"""CREATE TEMP VIEW level{level} AS SELECT x.id, x.grade + y.grade AS grade
                FROM level{level - 1} x JOIN level{level - 1} y ON y.id = x.id"""
        )
    query = "SELECT level4.* FROM level4 JOIN customer USING (id) WHERE name = 'customer 7'"
    assert_much_cheaper(warehouse, query, 17)
    checked_search(warehouse, query)
