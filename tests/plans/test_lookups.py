"""Short lookups by unique keys get their order without a model."""

import pytest
from checks import OFF, assert_same_rows, checked_search, cost

CHAIN = "FROM orders o JOIN person p ON p.id = o.person_id JOIN city c ON c.id = p.city_id"


@pytest.mark.parametrize(
    ("query", "order"),
    [
        (f"SELECT o.name, c.name {CHAIN} WHERE o.id = 7", "o, p, c"),
        (
            f"SELECT o.name, c.name {CHAIN} JOIN line l ON l.orders_id = o.id WHERE o.id = 7",
            "o, p, c, l",
        ),
        (f"SELECT o.name, c.name {CHAIN.replace('JOIN', 'LEFT JOIN')} WHERE o.id = 7", "o, p, c"),
        (
            """SELECT o.name, c.name FROM city c, person p, orders o
               WHERE o.id = 7 AND p.id = o.grade + 1 AND c.id = p.day""",
            "o, p, c",
        ),
    ],
    ids=["keys", "many rows last", "left joins", "an expression"],
)
def test_a_lookup_follows_its_keys_and_explain_still_has_the_model(shop, query, order):
    search = checked_search(shop, query)
    assert (search["Order"], search["Solver"], search["Candidates"]) == (order, "exact", 1)
    assert search["Energy"] == pytest.approx(cost(shop, query), rel=0.5)
    assert cost(shop, query) <= 1.1 * cost(shop, query, OFF)
    assert_same_rows(shop, query)


@pytest.mark.parametrize(
    "query",
    [
        """SELECT o.name, c.name FROM team t JOIN org o ON o.id = t.org_id
           LEFT JOIN city c ON c.id = 7 AND c.id = o.city_id WHERE t.grade = 7""",
        """SELECT s.name FROM city c JOIN country n ON n.id = c.country_id
           JOIN stock s ON s.day = n.day WHERE c.id = 7""",
        """SELECT o.name, c.name FROM org o JOIN team t ON t.org_id = o.id
           LEFT JOIN city c ON c.id = t.day + o.day WHERE o.id = 7""",
    ],
    ids=["one row on the right", "a costly last table", "a key from a later table"],
)
def test_what_only_looks_like_a_lookup_gets_as_cheap_a_plan_as_stocks(shop, query):
    checked_search(shop, query)
    assert cost(shop, query) <= 1.1 * cost(shop, query, OFF)
    assert_same_rows(shop, query)
