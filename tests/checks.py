import threading
import time
from collections import Counter
from contextlib import contextmanager

from harness.plans import nodes, plan_tree, reported_tree
from harness.stunts import counting

OFF = {"qjoin.enabled": "off"}
WORK_CLOCK = {"qjoin.debug_work_clock": "on"}
ABC = "SELECT * FROM a JOIN b ON b.id = a.x JOIN c ON c.id = b.x"


# The planner believes ROWS 1, and so compares each of thousands of keys with each of the others.
KEYS = counting("keys", 1)
UNHEDGED = {"qjoin.disabled_hedges": "all"}


def runaway(count=9000, output="count(*)"):
    return f"SELECT {output} FROM keys({count}) k JOIN keys({count}) l ON l = k + 0"


def rescues(session):
    return session.value("SELECT coalesce(sum(rescues), 0) FROM qjoin.rescues")


def check_logged(session, log, text, times):
    """auto_explain has logged the statement this often, and so has pgaudit if it is loaded."""
    has_pgaudit = "pgaudit" in session.value("SHOW shared_preload_libraries")
    for sign, is_loaded in [("Query Text: ", True), ("AUDIT: ", has_pgaudit)]:
        assert sum(sign in line and text in line for line in log.splitlines()) == times * is_loaded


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


def rewrites(session, query):
    """The names of the rewrites that a query's plan has."""
    names = session.explain(query).get("QJoin Rewrites")
    return names.split(", ") if names else []


def assert_same_rows(session, query):
    rows = Counter(session.rows(query))
    with session.using(OFF):
        assert rows == Counter(session.rows(query))
    assert rows


def planned(session, query, settings, options):
    """The plan that the planner makes. If qjoin is on, it must not have fallen back."""
    with session.using({"qjoin.rescue": "off", **(settings or {})}):
        explained = session.explain(query, options)
        if session.value("SHOW qjoin.enabled") == "on":
            assert all("Order" in search for search in explained["QJoin"]), explained["QJoin"]
    return explained["Plan"]


def cost(session, query, settings=None):
    return planned(session, query, settings, "COSTS")["Total Cost"]


def work(session, query, settings=None):
    return work_of(planned(session, query, settings, "ANALYZE, TIMING OFF"))


def work_of(plan):
    """The rows that a run's nodes give or discard, and how often they start."""
    counted = ["Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"]
    return sum(
        node["Actual Loops"] * (1 + sum(node.get(key, 0) for key in counted))
        for node in nodes(plan)
    )


def load_facts(session):
    """Nine in ten items are common, and each has three facts."""
    session.run("""
        CREATE TABLE item AS SELECT id, id % 100 AS grade, id % 100 AS twin,
            CASE WHEN id % 10 > 0 THEN 'common' ELSE 'rare' END AS note
        FROM generate_series(1, 20000) id;
        CREATE TABLE fact AS SELECT id, 1 + id % 20000 AS item_id FROM generate_series(1, 60000) id;
        ALTER TABLE item ADD PRIMARY KEY (id); CREATE INDEX ON fact (item_id); ANALYZE item, fact""")


def corrected(session, query):
    """By aliases: the rows after each correction, and its source."""
    return {
        estimate["Aliases"]: (estimate["Rows After"], estimate["Source"])
        for search in session.explain(query)["QJoin"]
        for estimate in search.get("Corrected Estimates", [])
    }


def pages_read(session, query):
    """The pages that planning touches, beyond those that PostgreSQL's own planning does."""

    def touched():
        # The first plan fills the catalog caches.
        planning = [session.explain(query, "BUFFERS")["Planning"] for _ in range(2)][1]
        return sum(
            planning[f"{kind} {how} Blocks"]
            for kind in ["Shared", "Local"]
            for how in ["Hit", "Read"]
        )

    # Costing a merge join reads the ends of indexes, and qjoin costs fewer of them.
    with session.using({"enable_mergejoin": "off"}):
        own = touched()
        with session.using(OFF):
            return max(0, own - touched())


def solver(session, query):
    return session.explain(query)["QJoin"][0].get("Solver")


def pin(session, query, plan):
    return session.value("SELECT qjoin.pin(%s, %s)", query, plan)


def pin_used(session, query):
    return session.explain(query).get("QJoin", [{}])[0].get("Pin")


def wait_until(has_happened):
    deadline = time.monotonic() + 120
    while not has_happened():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


@contextmanager
def meanwhile(has_happened, act):
    """Calls `act` from another thread, once the statement in the block has got far enough."""
    thread = threading.Thread(target=lambda: (wait_until(has_happened), act()))
    thread.start()
    try:
        yield
    finally:
        thread.join()


def is_waiting(observer, session, event):
    activity = "SELECT wait_event FROM pg_stat_activity WHERE pid = %s"
    return observer.value(activity, session.pid) == event


# The planner believes ROWS 50000, and so reads all of `big` for a few keys. That is no runaway.
OVERESTIMATED = f"""
{counting("few", 50_000)};
CREATE TABLE big AS SELECT id, 0 AS n FROM generate_series(1, 150000) id ORDER BY md5(id::text);
ALTER TABLE big ADD PRIMARY KEY (id); ANALYZE big;
"""
FEW = "few(3) k JOIN big ON big.id = k"
SERIAL = {"max_parallel_workers_per_gather": 0}


def listed(session):
    """The row of qjoin.statements for the statement that has run longest, or an empty one."""
    rows = session.records("SELECT * FROM qjoin.statements ORDER BY total_ms DESC LIMIT 1")
    return rows[0] if rows else {}


# The manual promises that automatic tuning finds a large gain within this many runs.
MOST_RUNS = 30


def repeat_until(has_happened, run):
    """Returns the number of runs. The session must be on the work clock."""
    for count in range(1, MOST_RUNS + 1):
        run()
        if has_happened():
            return count
    raise AssertionError(f"it has not happened in {MOST_RUNS} runs")


def repeat_until_remembered(session, run):
    return repeat_until(lambda: listed(session).get("source") == "remembered", run)
