import contextlib
from pathlib import Path

import psycopg
import pytest
from checks import ABC, OFF, checked_search, meanwhile, pin

from harness import shapes, stress

MEMORY_CAP = 400 << 20


def anonymous_mb(session):
    return session.status("RssAnon") / 1024


@pytest.mark.parametrize("phase", stress.LONG)
def test_a_timeout_ends_each_phase_and_leaves_nothing_behind(db, phase):
    db.set(stress.LONG[phase].settings)
    settings = db.rows("SHOW ALL")
    with pytest.raises(psycopg.errors.QueryCanceled):
        db.run(f"SET LOCAL statement_timeout = 60; {stress.LONG[phase].sql}")
    assert db.status("Threads") == 1
    assert db.rows("SHOW ALL") == settings
    checked_search(db, ABC)


@pytest.mark.parametrize(
    ("function", "error"),
    [
        ("pg_cancel_backend", psycopg.errors.QueryCanceled),
        ("pg_terminate_backend", psycopg.errors.AdminShutdown),
    ],
)
def test_cancel_and_terminate_while_threads_run(cluster, db, function, error):
    blocked = []

    def interrupt():
        for task in Path(f"/proc/{db.pid}/task").iterdir():
            mask = (task / "status").read_text().split("SigBlk:")[1].split()[0]
            blocked.extend([int(mask, 16) & 0x4002 == 0x4002] * (task.name != str(db.pid)))
        with cluster.connect() as admin:
            admin.run(f"SELECT {function}({db.pid})")

    db.set(stress.LONG["annealer on threads"].settings)
    with meanwhile(lambda: db.status("Threads") == 4, interrupt), pytest.raises(error):
        db.run(stress.LONG["annealer on threads"].sql)
    assert blocked == [True] * 3, "the three helpers must block SIGINT and SIGTERM"


def plan_many(session, query, count):
    session.run(
        f"""DO $$ BEGIN FOR i IN 1..{count} LOOP
                BEGIN EXECUTE $q$ EXPLAIN {query} $q$; EXCEPTION WHEN division_by_zero THEN END;
            END LOOP; END $$"""
    )


@pytest.mark.parametrize(
    ("query", "count"),
    [
        (f"{ABC} LEFT JOIN d ON d.id = c.y", 100_000),
        (shapes.query("tree", 40), 400),
        # The first branch's search is finished when the second one fails.
        (f"({shapes.query('chain', 6)} OFFSET 0) UNION (SELECT count(*) / (1 / 0) FROM a)", 4000),
    ],
    ids=["small", "on threads", "failing"],
)
@pytest.mark.soak
def test_memory_stays_flat(db, query, count):
    plan_many(db, query, count // 10)
    before = anonymous_mb(db)
    for _ in range(10):
        plan_many(db, query, count // 10)
    assert anonymous_mb(db) - before < 2
    assert db.status("Threads") == 1


@pytest.mark.soak
def test_cancelled_searches_leak_no_memory(db):
    def cancel(times):
        for _ in range(times):
            with pytest.raises(psycopg.errors.QueryCanceled):
                db.run(
                    f"SET LOCAL statement_timeout = 30; {stress.LONG['annealer on threads'].sql}"
                )

    db.set(stress.LONG["annealer on threads"].settings)
    cancel(20)
    before = anonymous_mb(db)
    cancel(100)
    assert anonymous_mb(db) - before < 4


@pytest.mark.parametrize("nesting", ["chain", "right"])
def test_a_deep_query_is_planned_if_postgres_can_plan_it(db, nesting):
    def query(depth):
        if nesting == "chain":
            return shapes.query("chain", depth)
        opening = "".join(f"d t{n} LEFT JOIN (d u{n} CROSS JOIN " for n in range(depth))
        return f"SELECT 1 FROM {opening} d " + "".join(
            f") ON t{n}.id = u{n}.id" for n in reversed(range(depth))
        )

    db.set({"max_stack_depth": "100kB", "qjoin.effort": 1})
    pin(db, ABC, "c, b, a")

    def is_planned(depth, settings):
        try:
            with db.using(settings):
                db.run(f"BEGIN; DECLARE planned CURSOR FOR {query(depth)}; ROLLBACK")
        except (psycopg.errors.StatementTooComplex, psycopg.errors.InFailedSqlTransaction):
            db.run("ROLLBACK")
            db.set({"qjoin.enabled": "on"})
            return False
        return True

    depths = [10, 25, 50, 75, 100, 200, 400]
    stock = [is_planned(depth, OFF) for depth in depths]
    assert stock[0] and not stock[-1]
    assert all(is_planned(depth, {}) >= can for depth, can in zip(depths, stock, strict=True))
    checked_search(db, ABC)


def test_no_setting_or_argument_breaks_a_memory_cap(cluster, db):
    cap = db.status("VmSize") * 1024 + MEMORY_CAP
    cluster.run("prlimit", f"--pid={db.pid}", f"--as={cap}")
    assert str(cap) in Path(f"/proc/{db.pid}/limits").read_text()
    for case in stress.EXTREME:
        with db.using(case.settings), contextlib.suppress(psycopg.errors.ProgramLimitExceeded):
            db.run(case.sql)
    checked_search(db, ABC)
