"""What qjoin.tune runs in a statement's place."""

import psycopg
import pytest

JOIN = "FROM a JOIN b ON b.id = a.x"
TUNE = "SELECT count(*) FROM qjoin.tune(%s, budget => '300ms')"


@pytest.mark.parametrize("write", ["UPDATE joined SET x = 1", "DELETE FROM joined"])
def test_a_cte_may_return_the_columns_of_a_view_with_a_trigger(db, write):
    db.run(f"""CREATE VIEW joined AS SELECT a.id, a.x {JOIN};
        CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
        CREATE TRIGGER pass INSTEAD OF UPDATE OR DELETE ON joined FOR EACH ROW EXECUTE FUNCTION pass()""")
    assert (
        db.value(TUNE, f"WITH w AS ({write} RETURNING id) SELECT count(*) FROM w JOIN c USING (id)")
        > 0
    )


@pytest.mark.parametrize("value", ["locked(a.id)", "a.id::locking", "ARRAY[a.id]::text::locking[]"])
def test_a_volatile_call_that_is_not_written_is_refused_too(db, value):
    db.run("""CREATE DOMAIN locking AS int CHECK (pg_try_advisory_lock(1));
        CREATE FUNCTION locked(int, got bool DEFAULT pg_try_advisory_lock(1)) RETURNS bool STABLE
            LANGUAGE plpgsql AS 'BEGIN RETURN got; END'""")
    with pytest.raises(psycopg.Error, match="it calls a volatile function"):
        db.run(TUNE, f"SELECT {value} {JOIN}")
    assert db.value(TUNE, f"SELECT locked(a.id, true) {JOIN}") > 0
    assert db.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == 0


def test_a_function_that_prunes_partitions_cannot_write(db):
    db.run("""CREATE SEQUENCE calls; CREATE TABLE split (id int) PARTITION BY LIST (id);
        CREATE TABLE first PARTITION OF split FOR VALUES IN (1); CREATE TABLE rest PARTITION OF split DEFAULT;
        CREATE FUNCTION one() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_setting('transaction_read_only') = 'off' THEN PERFORM nextval('calls'); END IF;
            RETURN 1; END $$""")
    query = "DELETE FROM split USING d WHERE split.id = one() AND d.x = split.id"
    assert db.rows("SELECT entrant FROM qjoin.tune(%s, budget => '20 s')", query)
    assert not db.value("SELECT is_called FROM calls")
