"""What the tests of the rules for rescues and trials share."""

from contextlib import contextmanager

from checks import MOST_RUNS, SERIAL, UNHEDGED, is_waiting, meanwhile

# Trials need no evidence and get as much time as the runs. No hedge mends a bad plan before it runs.
EAGER = {**SERIAL, **UNHEDGED, "qjoin.auto_tune_share": 1, "qjoin.debug_trials": "on"}

# A turn in which nothing is tried takes a few microseconds, and the trials of these tests take far longer.
LEAST_TRIAL_MS = 1

# Each call takes an advisory lock, which no rollback releases.
TAKE_LOCK = """CREATE FUNCTION take_lock() RETURNS bool LANGUAGE plpgsql
               AS 'BEGIN RETURN pg_try_advisory_lock(7); END'"""

# Its labels let the planner fold it, and each call counts in a sequence, which no rollback resets.
COUNTED = """
CREATE SEQUENCE calls;
CREATE FUNCTION counted() RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
AS $$ BEGIN PERFORM nextval('public.calls'); RETURN 1; END $$
"""

# It waits for the changes of `during_the_pause`. Locking another table then makes its backend read the news
# of them, in the middle of its statement.
PAUSE = """
CREATE TABLE other ();
CREATE FUNCTION pause() RETURNS int LANGUAGE plpgsql
AS 'BEGIN PERFORM pg_advisory_xact_lock(1); PERFORM FROM other; RETURN 1; END'
"""


@contextmanager
def during_the_pause(cluster, session, *changes):
    """Commits the changes from another session, while the statement in the block is in `pause()`."""

    def change():
        try:
            for statement in changes:
                other.run(statement)
        finally:
            other.run("SELECT pg_advisory_unlock(1)")

    with cluster.connect(session.value("SELECT current_database()")) as other:
        other.run("SELECT pg_advisory_lock(1)")
        with meanwhile(lambda: is_waiting(other, session, "advisory"), change):
            yield


def calls_of_counted(session):
    return session.value("SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM calls")


def time_in_trials(session):
    """In milliseconds, for the whole server."""
    return session.value("SELECT total_ms FROM qjoin.stats WHERE name = 'turns'")


def gets_trials(session, run):
    """Calls `run` as often as automatic tuning may need, and returns whether any trial was made."""
    before = time_in_trials(session)
    for _ in range(MOST_RUNS):
        run()
    return time_in_trials(session) - before > LEAST_TRIAL_MS
