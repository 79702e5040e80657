"""What is run and then discarded, for a sample or a trial, has no effect beside its time."""

import psycopg
import pytest
from checks import ABC, checked_search, corrected, is_waiting, load_facts, meanwhile

from harness.cluster import PRELOADED, temporary_cluster, temporary_folder

JOIN = "SELECT count(*) FROM item i JOIN fact f ON f.item_id = i.id WHERE "
GUESSED = JOIN + "i.note || '' = 'common'"
REST = """CREATE FUNCTION rest(int) RETURNS bool STABLE LANGUAGE plpgsql
          AS 'BEGIN PERFORM pg_sleep(100); RETURN true; END'"""


@pytest.mark.parametrize(
    "statement",
    [
        f"EXPLAIN {JOIN} md5(repeat(i.id::text, 9000000)) = ''",
        f"SELECT qjoin.tune('{JOIN} rest(i.id)', budget => '1 h')",
    ],
    ids=["sample", "trial"],
)
def test_a_recovery_conflict_is_an_error_and_not_fatal(statement):
    with temporary_cluster() as primary, temporary_folder() as standby, primary.connect() as writer:
        writer.run(f"CREATE EXTENSION qjoin; {REST}")
        load_facts(writer)
        standby.follow(primary)
        with (
            standby.started({**PRELOADED, "max_standby_streaming_delay": 0, "qjoin.enabled": "on"}),
            standby.connect() as reader,
            standby.connect() as observer,
        ):

            def is_reading():
                return observer.rows(
                    """SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE pid = %s
                       AND relation = 'item'::regclass AND clock_timestamp() - query_start > '0.2 s'""",
                    reader.pid,
                )

            with (
                meanwhile(is_reading, lambda: writer.run("TRUNCATE item")),
                pytest.raises(psycopg.errors.SerializationFailure, match="canceling statement"),
            ):
                reader.run(statement)
            # The reader may still be gone: before version 17, PostgreSQL ends any session whose
            # abort takes so long that the conflict's signal comes again.
            observer.catch_up_with(writer)
            assert observer.value("SELECT count(*) FROM item") == 0


def test_a_cancel_that_meets_a_trials_alarm_is_not_lost(cluster, db):
    # The function ignores the alarm until the cancel has come, as JIT compilation does.
    db.run("""CREATE FUNCTION deaf(int) RETURNS bool STABLE LANGUAGE plpgsql AS $$ BEGIN
                  BEGIN PERFORM pg_sleep(100); EXCEPTION WHEN query_canceled THEN
                      BEGIN PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(100);
                      EXCEPTION WHEN query_canceled THEN END;
                  END;
                  PERFORM pg_sleep(100);
              END $$""")
    with pytest.raises(psycopg.errors.QueryCanceled, match="user request"):
        db.run(f"SELECT qjoin.tune('{ABC} WHERE deaf(a.id)', budget => '20 s')")
    db.run(REST)
    with (
        cluster.connect() as admin,
        meanwhile(lambda: is_waiting(admin, db, "PgSleep"), db.connection.cancel_safe),
        pytest.raises(psycopg.errors.QueryCanceled, match="user request"),
    ):
        db.run(f"SELECT qjoin.tune('{ABC} WHERE rest(a.id)', budget => '1 h')")
    assert db.rows(ABC)


def test_a_sample_leaves_the_progress_report(db):
    load_facts(db)
    db.run(f"""CREATE TABLE loaded (id int);
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            EXECUTE $q$ {GUESSED} $q$;
            RAISE NOTICE 'progress rows: %', (SELECT count(*) FROM pg_stat_progress_copy);
            RETURN NEW; END $$;
        CREATE TRIGGER look BEFORE INSERT ON loaded FOR EACH ROW EXECUTE FUNCTION look();
        SELECT qjoin.stats_reset()""")
    with db.connection.cursor().copy("COPY loaded FROM STDIN") as copy:
        copy.write("1\n")
    assert db.notices == ["progress rows: 1 None"]
    assert db.value("SELECT count FROM qjoin.stats WHERE name = 'sample'") > 0


def test_planning_sends_no_notice_for_a_sampled_row(db):
    load_facts(db)
    assert corrected(db, f"{GUESSED} AND numnode(left(i.note, 0)::tsquery) = 0")
    assert db.notices == []


def test_planning_calls_no_cast_of_a_users_type(db):
    load_facts(db)
    db.run("""CREATE TYPE mood AS ENUM ('good'); CREATE SEQUENCE calls;
        CREATE FUNCTION mood_json(mood) RETURNS json LANGUAGE sql AS $$SELECT to_json(nextval('calls'))$$;
        CREATE CAST (mood AS json) WITH FUNCTION mood_json;
        ALTER TABLE item ADD mood mood DEFAULT 'good', ADD day date DEFAULT '2020-01-01'; ANALYZE item""")
    assert corrected(db, f"{GUESSED} AND jsonb_build_array(i.mood, i.day) <> '[]'")
    assert not db.value("SELECT is_called FROM calls")


@pytest.mark.parametrize(
    ("hiding", "visible_rows"),
    [
        ("REVOKE USAGE ON SCHEMA closed FROM visitor", 54000),
        ("ALTER TABLE closed.item ENABLE ROW LEVEL SECURITY", 54000),
        (
            """ALTER TABLE closed.item ENABLE ROW LEVEL SECURITY; ALTER VIEW item SET (security_invoker);
               CREATE POLICY few ON closed.item USING (id < 10)""",
            27,
        ),
    ],
    ids=["schema", "row security", "security_invoker"],
)
def test_samples_and_trials_see_only_what_the_current_role_may(db, hiding, visible_rows):
    load_facts(db)
    db.run("""CREATE SCHEMA closed; ALTER TABLE item SET SCHEMA closed; CREATE VIEW item AS TABLE closed.item;
        GRANT USAGE ON SCHEMA closed TO visitor; GRANT SELECT ON closed.item, item, fact TO visitor;
        SET ROLE visitor""")
    assert "sample" in [source for _, source in corrected(db, GUESSED).values()]
    db.run(f"RESET ROLE; {hiding}; SET ROLE visitor")
    assert "sample" not in [source for _, source in corrected(db, GUESSED).values()]
    # A trial that saw other rows than the statement does would divide by zero.
    checked = GUESSED.replace("count(*)", f"1 / (count(*) = {visible_rows})::int")
    rows = db.records("SELECT * FROM qjoin.tune(%s, budget => '1 s')", checked)
    assert rows and not any("failed" in notice for notice in db.notices)


def test_tune_refuses_a_foreign_table(db):
    db.run("""CREATE EXTENSION file_fdw;
        CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE FOREIGN TABLE far (id int) SERVER files OPTIONS (filename '/dev/null')""")
    assert checked_search(db, "SELECT * FROM far JOIN a USING (id)")
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="foreign table"):
        db.run("SELECT qjoin.tune('SELECT * FROM far JOIN a USING (id)')")


def test_the_first_planning_counts_against_the_budget(db):
    db.run("""CREATE FUNCTION slow_to_plan() RETURNS int IMMUTABLE LANGUAGE plpgsql
              AS 'BEGIN PERFORM pg_sleep(1000); RETURN 1; END'""")
    assert checked_search(db, ABC)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="budget"):
        db.run(f"SELECT qjoin.tune('{ABC} WHERE a.y = slow_to_plan()', budget => '0.1 s')")
