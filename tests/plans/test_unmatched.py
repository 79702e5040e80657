"""Joins in which most rows find no match."""

import pytest
from checks import corrected


def test_a_search_for_orphans_expects_few(shop):
    query = """SELECT p.id, o.name FROM person p LEFT JOIN team t ON t.id = p.team_id {}
               JOIN orders o ON o.person_id = p.id WHERE t.name IS NULL"""
    assert corrected(shop, query.format(""))["p, t"][0] == 30
    assert corrected(shop, query.format("AND t.grade < 25"))["p, t"][0] == 22_500


def test_a_limit_does_not_count_on_finding_orphans(shop):
    query = """SELECT l.id FROM line l LEFT JOIN orders o ON o.id = l.orders_id
               WHERE o.name IS NULL ORDER BY l.id DESC LIMIT 1"""
    assert "l, o" in corrected(shop, query.removesuffix("LIMIT 1"))
    assert shop.explain(query)["Plan"]["Plans"][0]["Plan Rows"] == 1


@pytest.mark.parametrize(
    "source",
    [
        "orders o LEFT JOIN person x ON x.id = o.person_id AND x.grade / 80 = 0",
        "person p LEFT JOIN (city c JOIN org x ON x.city_id = c.id) ON c.id = p.city_id",
        """team t LEFT JOIN (org x JOIN orders o ON o.org_id = x.id JOIN city c ON c.id = x.city_id)
           ON x.id = t.org_id AND c.grade = 59""",
        """payment p LEFT JOIN orders o ON o.id = p.orders_id AND o.grade < 40
           LEFT JOIN org x ON x.id = o.org_id""",
    ],
    ids=["a checked guess", "fewer children than parents", "a filter past a fan-out", "a NULL key"],
)
def test_the_rows_without_a_match_are_estimated_well(shop, source):
    rest = f"FROM {source} WHERE x.name IS NULL"
    found = shop.value(f"SELECT count(*) {rest}")
    assert found / 2 <= shop.explain(f"SELECT * {rest}")["Plan"]["Plan Rows"] <= found * 2
