from collections import Counter

from harness.plans import plan_tree, reported_tree

OFF = {"qjoin.enabled": "off"}
ABC = "SELECT * FROM a JOIN b ON b.id = a.x JOIN c ON c.id = b.x"


def searches(session, query):
    """The reports of a query that qjoin must have planned in full."""
    found = session.explain(query)["QJoin"]
    assert found and all("Order" in search for search in found), found
    return found


def checked_search(session, query):
    """The outermost search's report, after comparing its order with the plan's."""
    explained = session.explain(query)
    search = explained["QJoin"][0]
    assert reported_tree(search["Order"]) == plan_tree(explained["Plan"])
    return search


def assert_same_rows(session, query):
    rows = Counter(session.rows(query))
    with session.using(OFF):
        assert rows == Counter(session.rows(query))
    assert rows


def cost(session, query, settings=None):
    with session.using(settings or {}):
        return session.explain(query)["Plan"]["Total Cost"]
