"""A remembered plan costs at most one slow run. core/tests has every order of events."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from checks import SERIAL, listed, repeat_until_remembered, solver

pytestmark = pytest.mark.trials

# Tenant 1 has many requests, and they all have one of the many prices with the same sku.
REQUESTS = """
CREATE TABLE ten (id int PRIMARY KEY); INSERT INTO ten SELECT generate_series(1, 2000);
CREATE TABLE req (id int PRIMARY KEY, ten int, sku int, reg int);
INSERT INTO req SELECT i, CASE WHEN i <= 2000 THEN 1 ELSE 2 + i % 1999 END,
    CASE WHEN i <= 2000 THEN 0 ELSE i END, i FROM generate_series(1, 60000) i;
CREATE TABLE price AS SELECT sku, reg FROM req; CREATE INDEX ON req (ten); CREATE INDEX ON price (sku);
ANALYZE ten, req, price"""
# The condition keeps one tenant, and is estimated to keep a third.
OF_TENANT = """SELECT req.id FROM ten JOIN req ON req.ten = ten.id JOIN price USING (sku, reg)
               WHERE abs(ten.id - {}) < 1 FOR UPDATE OF req"""

ORDERS = """
CREATE TABLE ord AS SELECT id, CASE WHEN id <= 45000 THEN 1 ELSE 2 + id % 5000 END tenant
FROM generate_series(1, 60000) id;
CREATE TABLE line AS SELECT id, 1 + (id * 104729::bigint % 60000)::int ord_id FROM generate_series(1, 150000) id;
ALTER TABLE ord ADD PRIMARY KEY (id); ALTER TABLE line ADD PRIMARY KEY (id);
CREATE INDEX ON ord (tenant); CREATE INDEX ON line (ord_id); ANALYZE ord, line"""
NEWEST = """SELECT l.id FROM ord o JOIN line l ON l.ord_id = o.id
            WHERE o.tenant = (SELECT current_setting('app.tenant')::int) ORDER BY l.id DESC LIMIT 20"""


@pytest.fixture
def db(db):
    db.set({**SERIAL, "qjoin.sample_pages": 0, "qjoin.disabled_hedges": "all"})
    return db


def wait(db, statement):
    """What a statement and its trials take on the work clock."""
    spent = "SELECT coalesce(sum(total_ms + trial_ms), 0) FROM qjoin.statements"
    before = db.value(spent)
    db.run(statement)
    return db.value(spent) - before


def usual_wait(db, statement):
    with db.using({"qjoin.rescue": "off"}):
        return wait(db, statement)


def test_a_plan_for_small_tenants_slows_the_large_one_once(db):
    db.run(REQUESTS)
    large = OF_TENANT.format(1)
    usual = usual_wait(db, large)
    repeat_until_remembered(db, lambda: db.run(OF_TENANT.format(7)))
    waits = []
    for _ in range(4):
        waits.append(wait(db, large))
        for tenant in range(2, 32):
            db.run(OF_TENANT.format(tenant))
    assert [each > 2 * usual for each in waits] == [True, False, False, False]
    assert "the usual plan has beaten the remembered one" in listed(db)["note"]


def test_a_cancelled_run_drops_the_plan(cluster, database, db):
    db.run(REQUESTS)
    repeat_until_remembered(db, lambda: db.run(OF_TENANT.format(7)))
    with cluster.connect(database) as other:
        other.run("BEGIN; SELECT FROM req WHERE ten = 7 FOR UPDATE")
        with pytest.raises(psycopg.errors.QueryCanceled):
            db.run(f"SET LOCAL statement_timeout = 500; {OF_TENANT.format(7)}")
    assert listed(db)["source"] == "search"


@pytest.mark.parametrize("ending", ["lock_timeout", "terminated"])
def test_a_slow_run_that_never_ends_drops_the_plan(cluster, database, db, ending):
    db.run(REQUESTS)
    repeat_until_remembered(db, lambda: db.run(OF_TENANT.format(7)))
    with cluster.connect(database) as other, ThreadPoolExecutor() as pool:
        other.run("BEGIN; SELECT FROM req WHERE id = 2000 FOR UPDATE")
        pid = db.value("SELECT pg_backend_pid()")
        db.set({"lock_timeout": 1 if ending == "lock_timeout" else 0})
        slow = pool.submit(db.run, OF_TENANT.format(1))
        while not slow.done() and ending == "terminated":
            if other.value("SELECT pg_blocking_pids(%s) <> '{}'", pid):
                other.run("SELECT pg_terminate_backend(%s, 60000)", pid)
        assert isinstance(slow.exception(), psycopg.OperationalError)
        assert listed(other)["source"] == "search"


def test_a_plan_is_not_used_for_another_limit(db):
    db.run(ORDERS)
    query = """SELECT l.id FROM ord o JOIN line l ON l.ord_id = o.id
               WHERE abs(o.id - 7) < 1 ORDER BY l.id DESC LIMIT {}"""
    repeat_until_remembered(db, lambda: db.run(query.format(2000)))
    assert solver(db, query.format(1500)) == "remembered"
    assert solver(db, query.format(5)) != "remembered"


@pytest.mark.parametrize(
    "statement",
    [
        f"BEGIN ISOLATION LEVEL SERIALIZABLE; {NEWEST}; COMMIT",
        f"DECLARE c NO SCROLL CURSOR FOR {NEWEST}; FETCH 5 c; CLOSE c",
        f"DECLARE c NO SCROLL CURSOR WITH HOLD FOR {NEWEST}; COMMIT; CLOSE c",
    ],
)
def test_a_run_that_could_not_check_the_plan_does_without_it(db, statement):
    db.run(f"{ORDERS}; SET app.tenant = 1")
    repeat_until_remembered(db, lambda: db.run(NEWEST))
    db.run("SET app.tenant = 7")
    assert wait(db, statement) < 1.2 * usual_wait(db, statement)


def test_a_quick_prepared_statement_pays_for_planning_only_once(db):
    db.run(f"""{REQUESTS}; SET plan_cache_mode = force_generic_plan;
        SET enable_hashjoin = off; SET enable_mergejoin = off;
        PREPARE p(int, int) AS SELECT count(*) FROM req JOIN ten ON ten.id = req.ten
        WHERE req.id BETWEEN $1 AND $2 AND abs(ten.id - 7) < 1""")
    repeat_until_remembered(db, lambda: db.run("EXECUTE p(1, 60000)"))
    quick = "EXECUTE p(5000, 5005)"
    slow = wait(db, quick)
    assert listed(db)["source"] == "search" and wait(db, quick) < slow / 5


@pytest.mark.parametrize("then", ["ANALYZE stage", "SELECT"])
def test_a_plan_for_an_empty_table_goes_when_that_grows(db, then):
    db.run(f"{REQUESTS}; CREATE TABLE stage (sku int); ANALYZE stage")
    query = """SELECT req.id FROM req JOIN ten ON ten.id = req.ten LEFT JOIN stage USING (sku)
               WHERE abs(ten.id - 7) < 1 FOR UPDATE OF req"""
    repeat_until_remembered(db, lambda: db.run(query))
    db.run(f"INSERT INTO stage SELECT generate_series(1, 100000); {then}")
    assert wait(db, query) < 1.2 * usual_wait(db, query)
    assert listed(db)["source"] == "search"
