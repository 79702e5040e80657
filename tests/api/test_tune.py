import re

import psycopg
import pytest
from checks import ABC, WORK_CLOCK, pin_used, rescues, work

from harness import cases
from harness.stunts import PASS_TIME

# The function hides from the planner, and from its checks, that it keeps every row.
TRAP = """
CREATE TABLE wide AS SELECT id, id % 2 AS half FROM generate_series(1, 60000) id;
CREATE TABLE link AS SELECT id % 300 AS wide_id, id % 50 AS c_id FROM generate_series(1, 30000) id;
CREATE INDEX ON link (c_id); ANALYZE wide, link;
CREATE FUNCTION slow(int, float8) RETURNS bool STABLE COST 1 LANGUAGE plpgsql AS $$
BEGIN
    RETURN pass_time($2 * 1e-8);
END $$
"""
# The planner takes the function for cheap, and calls it for each of many rows before d removes them.
SLOW = """SELECT count(*) FROM link l JOIN c ON c.id = l.c_id AND slow(c.id + l.wide_id, {}) = true AND c.y + 0 < 9
          JOIN wide w ON w.id = l.wide_id + 59999 WHERE w.half = {}"""
NEIGHBOUR = "one join changed"


def tune(session, query, arguments=""):
    return session.records(f"SELECT * FROM qjoin.tune(%s{arguments})", query)


@pytest.fixture
def db(db):
    db.run(PASS_TIME)
    db.set(WORK_CLOCK)
    return db


@pytest.fixture
def trapped(db):
    db.run(TRAP)
    db.set({"max_parallel_workers_per_gather": 0, "qjoin.force_order": "l, c, w"})
    return db


def test_it_finds_a_winner_for_a_plan_that_never_ends_and_pins_it(cluster, trapped, database):
    query = SLOW.format("1e6", 1).replace("59999", "60000")
    rows = tune(trapped, query, ", budget => '20 s', pin => true")
    [current] = [row for row in rows if row["entrant"] == "current plan"]
    [winner] = [row for row in rows if row["verdict"]]
    assert current["cut_short"] and not winner["cut_short"]
    assert winner["verdict"].startswith("winner, pinned as 1; other values may differ")
    assert len({row["plan"] for row in rows}) == len(rows) > 3
    ranks = [(row["cut_short"], row["planning_ms"] + row["run_ms"]) for row in rows]
    assert all(a <= (b[0], b[1] + 0.01) for a, b in zip(ranks, ranks[1:], strict=False))
    assert len(trapped.notices) > len(rows)
    stored = trapped.record("TABLE qjoin.pins")
    assert stored["plan"] == winner["plan"] and stored["unpinned_ms"] is None
    assert stored["run_ms"] == pytest.approx(winner["run_ms"], abs=0.001)
    with cluster.connect(database) as other:
        other.run("SET qjoin.enabled = on; SET statement_timeout = '20s'")
        assert pin_used(other, query) == 1 and other.value(query) == 0


def test_a_winner_must_win_on_every_set(trapped):
    trapped.run("""CREATE FUNCTION rest(float8) RETURNS void STABLE LANGUAGE plpgsql
                   AS 'BEGIN PERFORM pass_time($1); END'""")
    query = SLOW.format("$1", 1).replace("59999", "$2").replace("count(*)", "count(*), rest($3)")
    # With the second set no plan reads a row and each rests as long, so none can win.
    query += " AND $3 = 0"
    wins, draws = "{1000,60000,0}", "{1000,60000,0.5}"
    verdicts = [row["verdict"] for row in tune(trapped, query, f", '{{{wins}}}', '30 s'")]
    assert any(re.match("winner.*; other values may differ", verdict or "") for verdict in verdicts)
    rows = tune(trapped, query, f", '{{{wins},{draws}}}', '30 s', true")
    assert [row["verdict"] for row in rows if row["verdict"]] == ["keep what you have"]
    assert rows[0]["verdict"] is None, "another plan is faster in sum"
    assert trapped.rows("TABLE qjoin.pins") == []


def test_a_winner_still_wins_if_the_server_gets_busy(trapped):
    # The lock outlives a trial's rollback, so every run but the first to end is held up.
    trapped.run("""CREATE FUNCTION held_up(bigint) RETURNS void STABLE LANGUAGE plpgsql AS $$ BEGIN
                       PERFORM pass_time(0.3) FROM pg_locks
                       WHERE locktype = 'advisory' AND pid = pg_backend_pid();
                       PERFORM pg_advisory_lock(1);
                   END $$""")
    query = SLOW.format("1e6", 1).replace("59999", "60000").replace("count(*)", "held_up(count(*))")
    [winner] = [row for row in tune(trapped, query, ", budget => '30 s'") if row["verdict"]]
    assert winner["verdict"].startswith("winner;") and not winner["cut_short"]


def test_every_plan_that_it_reports_can_be_pinned(db):
    query = f"""{ABC} LEFT JOIN d ON d.id = c.y WHERE a.id IN (SELECT e.x FROM e JOIN node n USING (id))
                AND b.y < (SELECT count(*) FROM d JOIN e USING (x)) ORDER BY a.id LIMIT 3"""
    expected = db.rows(query)
    rows = tune(db, query, ", budget => '10 s'")
    assert {"without nested loops", "another first relation"} <= {row["entrant"] for row in rows}
    for row in rows:
        db.run("SELECT qjoin.pin(%s, %s)", query, row["plan"])
        assert {search["Solver"] for search in db.explain(query)["QJoin"]} == {"pinned"}
        assert db.rows(query) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM a JOIN e ON e.x = a.x LEFT JOIN ((SELECT * FROM b WHERE false) b JOIN c USING (x)) ON c.id = a.x",
        """SELECT * FROM a JOIN d ON d.x = a.x LEFT JOIN LATERAL (SELECT a.x, d.y) k ON k.x = a.y
           LEFT JOIN LATERAL (SELECT k.y FROM c WHERE c.id = k.x OFFSET 0) z ON true""",
    ],
    ids=["empty", "constants"],
)
def test_a_plan_with_a_relation_that_is_not_scanned_can_be_pinned(db, query):
    before = db.explain(query)["Plan"]
    plan = db.value("SELECT plan FROM qjoin.tune(%s) WHERE entrant = 'current plan'", query)
    db.run("SELECT qjoin.pin(%s, %s)", query, plan)
    assert pin_used(db, query) and db.explain(query)["Plan"] == before


def test_a_plan_that_cannot_be_written_is_null(db):
    db.run("SET qjoin.enabled = off")
    query = (
        "SELECT * FROM a LEFT JOIN ((SELECT * FROM b WHERE false) b JOIN c USING (x)) ON c.id = a.x"
    )
    plans = {row["entrant"]: row["plan"] for row in tune(db, query)}
    assert plans.pop("current plan") is None
    assert plans and all(plans.values())


def test_a_plan_whose_trial_ends_while_it_is_planned_can_be_pinned_too(db):
    db.run("""CREATE FUNCTION slow_to_plan() RETURNS int IMMUTABLE LANGUAGE plpgsql
              AS 'BEGIN PERFORM pass_time(0.04); RETURN 1; END'""")
    # No order describes stock PostgreSQL's plan for this.
    query = """SELECT *, slow_to_plan() FROM a
               LEFT JOIN ((SELECT * FROM b WHERE false) b JOIN c USING (x)) ON c.id = a.x"""
    plans = [row["plan"] for row in tune(db, query, ", budget => '3 s'") if row["plan"]]
    assert plans
    for plan in plans:
        db.run("SELECT qjoin.pin(%s, %s)", query, plan)


def test_the_leader_is_tried_with_other_methods_for_one_join(db):
    rows = tune(db, f"{ABC} JOIN d ON d.id = c.y")
    assert NEIGHBOUR in [row["entrant"] for row in rows]
    # No setting can switch off a method for one join alone.
    assert any(row["plan"].count("merge") == 1 for row in rows if row["entrant"] == NEIGHBOUR)


def test_a_plan_can_win_by_doing_without_workers(db):
    db.set({"jit": "on", "jit_above_cost": 0, "min_parallel_table_scan_size": 0})
    db.set({"parallel_setup_cost": 0, "parallel_tuple_cost": 0})
    rows = tune(db, "SELECT count(*) FROM node a JOIN node b ON b.id = abs(a.id)")
    [winner] = [row for row in rows if row["verdict"]]
    assert winner["verdict"] == "winner" and winner["plan"].startswith("serial: no_jit: ")


def test_observed_rows_lead_to_a_plan_of_their_own(db):
    db.run("""CREATE FUNCTION any_row(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
              CREATE TABLE big AS SELECT id, id % 1000 AS a FROM generate_series(1, 20000) id;
              ALTER TABLE big ADD PRIMARY KEY (id); ANALYZE big""")
    query = """SELECT count(*) FROM big x JOIN big y ON y.id = x.a JOIN node n ON n.id = y.a
               WHERE any_row(x.id) = 1 AND any_row(x.a) = 1"""
    plans = {row["entrant"]: row["plan"] for row in reversed(tune(db, query, ", budget => '10 s'"))}
    assert "lookup" in plans["current plan"] and "observed row counts" in plans


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (f"WITH gone AS (DELETE FROM d WHERE random() < 2) {ABC}", "volatile"),
        ("DELETE FROM a USING b WHERE a.id = b.id AND random() < 0.5", "volatile"),
        (f"{ABC} WHERE a.id > (SELECT nextval('counter') FROM d LIMIT 1)", "volatile"),
        ("SELECT * FROM a JOIN shaky USING (id)", "volatile"),
    ],
)
def test_a_statement_that_could_change_something_is_refused(db, query, reason):
    db.run("""CREATE SEQUENCE counter;
              CREATE VIEW shaky AS SELECT id, random() FROM b""")
    with pytest.raises(psycopg.errors.FeatureNotSupported, match=reason):
        tune(db, query)


def test_trials_are_read_only_and_leave_the_transaction_as_it_was(db):
    db.run("""CREATE FUNCTION writes() RETURNS int LANGUAGE sql AS 'DELETE FROM d RETURNING 1';
              CREATE FUNCTION lies(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN writes(); END'""")
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        tune(db, f"{ABC} WHERE lies(a.id) = 1")
    settings = db.rows("SHOW ALL")
    db.run("BEGIN")
    tune(db, ABC, ", budget => '2 s'")
    db.run("DELETE FROM d WHERE id = 1; COMMIT")
    assert db.value("SELECT count(*) FROM d") == 9 and db.rows("SHOW ALL") == settings


def test_it_runs_with_the_callers_privileges(db):
    db.run("GRANT SELECT ON a, b TO visitor; SET ROLE visitor")
    assert tune(db, "SELECT * FROM a JOIN b USING (id)", ", budget => '2 s'")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        tune(db, ABC)


@pytest.mark.parametrize(
    ("query", "arguments", "message"),
    [
        (f"{ABC} WHERE a.y = $1", "", "1 parameters, but a set has 0"),
        (f"{ABC} WHERE a.y = $1", ", '{{1,2}}'", "1 parameters, but a set has 2"),
        (f"{ABC} WHERE a.y = $1", ", '{x}'", "integer"),
        (ABC, ", budget => '-1 s'", "budget"),
        ("TABLE a", "", "no join"),
    ],
)
def test_bad_arguments(db, query, arguments, message):
    with pytest.raises(psycopg.DataError, match=message):
        tune(db, query, arguments)


ENDLESS = "SELECT count(*) FROM node a, node b, node c, node d"


@pytest.mark.parametrize("counts_work", ["off", "on"])
def test_it_ends_with_its_budget_if_no_plan_does(db, counts_work):
    db.set({"qjoin.debug_work_clock": counts_work})
    db.set({"statement_timeout": "30s", "exit_on_error": "on"})
    rows = tune(db, ENDLESS, ", budget => '1 s', pin => true")
    assert all(row["cut_short"] for row in rows)
    assert [row["verdict"] for row in rows if row["verdict"]] == ["keep what you have"]


def test_it_stops_on_a_timeout(db):
    with (
        db.using({"statement_timeout": 300}),
        pytest.raises(psycopg.errors.QueryCanceled, match="timeout"),
    ):
        tune(db, ENDLESS)
    assert db.value("SELECT count(*) FROM pg_sleep(0.7)") == 1


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE t SET n = nextval('t_n_seq') FROM b, c WHERE b.id = t.id AND c.id = b.x RETURNING random()",
        "DELETE FROM t USING b WHERE b.id = t.id",
        "INSERT INTO t (id) SELECT a.id FROM a JOIN b USING (id)",
        "INSERT INTO t SELECT a.id, nextval('t_n_seq') FROM a JOIN b USING (id) ORDER BY b.x",
        """MERGE INTO t USING b ON b.id = t.id WHEN MATCHED THEN UPDATE SET n = DEFAULT
           WHEN NOT MATCHED THEN INSERT VALUES (b.id)""",
        "SELECT * FROM t JOIN b USING (id) ORDER BY b.x LIMIT 5 FOR UPDATE",
        "SELECT * FROM b WHERE id IN (SELECT id FROM t FOR SHARE)",
    ],
)
def test_a_trial_of_a_write_changes_locks_fires_and_advances_nothing(
    cluster, db, database, statement
):
    db.run("""CREATE TABLE t (id int, n serial); INSERT INTO t SELECT id, 0 FROM a; ANALYZE t;
        CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''fired''; END';
        CREATE TRIGGER fail BEFORE INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION fail()""")
    state = "SELECT xmin::text, xmax::text, *, pg_sequence_last_value('t_n_seq') FROM t"
    before = db.rows(state)
    with cluster.connect(database) as other:
        # A trial that asked for a row's lock would wait, and be cut short.
        other.run("BEGIN; SELECT FROM b FOR UPDATE")
        rows = tune(db, statement, ", budget => '5 s'")
    assert len(rows) > 2 and not rows[0]["cut_short"] and db.rows(state) == before
    assert not any("failed" in notice for notice in db.notices)
    assert db.value("SELECT qjoin.pin(%s, %s)", statement, rows[0]["plan"]) == pin_used(
        db, statement
    )


def test_tuning_a_write_needs_the_right_to_write(db):
    db.run("GRANT SELECT ON a, b TO visitor; SET ROLE visitor")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        tune(db, "DELETE FROM a USING b WHERE a.id = b.id")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        (
            "generic-plan-two-unnested-key-arrays",
            "ARRAY[towns(1000, 2100)::text, towns(1000, 2100)::text]",
        ),
        ("generic-plan-optional-filters", "ARRAY['1', '', NULL, '']"),
    ],
)
def test_a_slow_generic_plan_is_named_and_the_pin_cures_it(db, name, values):
    case = cases.read(name)
    db.set({"max_parallel_workers_per_gather": 0})
    db.run(case.setup)
    db.run("SET plan_cache_mode = force_generic_plan; SELECT qjoin.rescues_reset()")
    text = (
        db.value("SELECT statement FROM pg_prepared_statements")
        .split("DEALLOCATE ALL; ")[-1]
        .split(";")[0]
    )
    rows = tune(db, text, f", {values}, '20 s', true")
    [verdict] = [row["verdict"] for row in rows if row["verdict"]]
    assert verdict.startswith("winner, pinned as 1; the generic plan is the slow one")
    assert {"generic plan", "current plan"} <= {row["entrant"] for row in rows}
    assert pin_used(db, case.query) == 1
    pinned_work = work(db, case.query)
    assert rescues(db) == 0
    # Any of several equally fast plans may win, so its work is held against the slow plan's.
    db.run("SET qjoin.enabled = off")
    assert pinned_work < work(db, case.query) / 2


def test_each_set_of_values_gets_its_own_time(db):
    db.run("""CREATE FUNCTION rest(float8) RETURNS void STABLE LANGUAGE plpgsql
              AS 'BEGIN PERFORM pass_time($1); END'""")
    query = "SELECT rest($1 + 0 * count(*)) FROM a JOIN b USING (id)"
    rows = tune(db, query, ", '{1000, 0}', '2 s'")
    assert all(row["cut_short"] for row in rows)
    assert any(
        re.match(r"current plan: stopped after [\d.]+ ms, [\d.]+ ms,", notice)
        for notice in db.notices
    )


def verdict(session, query):
    return next(
        row["verdict"] for row in tune(session, query, ", budget => '1 s'") if row["verdict"]
    )


def test_a_text_with_constants_is_one_set_of_values(db):
    assert "other values may differ" in verdict(db, f"{ABC} WHERE a.y = 1")
    assert "other values" not in verdict(db, ABC)


def test_it_says_when_row_security_was_bypassed(db):
    db.run("""ALTER TABLE a ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON a USING (y = 1);
              GRANT SELECT ON a, b, c TO visitor""")
    assert "policies were bypassed" in verdict(db, ABC)
    db.run("SET ROLE visitor")
    assert "bypassed" not in verdict(db, ABC)


def test_a_cursor_is_raced_with_a_cursors_plan(db):
    query = "SELECT * FROM c JOIN node ON node.id = c.x"
    db.set({"cursor_tuple_fraction": 0.0001})
    current = "SELECT plan FROM qjoin.tune(%s, budget => '1 s') WHERE entrant = 'current plan'"
    assert "lookup" not in db.value(current, query)
    assert "lookup" in db.value(current, f"DECLARE c CURSOR FOR {query}")


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("subscription-value-hidden-in-json", "no_seqscan:"),
        ("chart-buckets-joined-by-a-range", "no_jit:"),
    ],
)
def test_a_reported_case_is_cured(db, name, label):
    case = cases.read(name)
    case.load(db)
    before = work(db, case.query)
    [winner] = [row for row in tune(db, case.query, ", pin => true") if row["verdict"]]
    assert winner["verdict"].startswith("winner, pinned as 1")
    assert label in winner["plan"] or (label == "no_jit:" and db.value("SHOW jit") == "off")
    assert work(db, case.query) < before / 10 and "JIT" not in db.explain(case.query)
