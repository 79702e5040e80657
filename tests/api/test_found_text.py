"""From the text that a server shows for a statement to a pin that reaches it."""

import psycopg
import pytest
from checks import ABC, pin, pin_used
from conftest import SMALL_TABLES

from harness.cluster import temporary_cluster

JOIN = "FROM a JOIN b ON b.id = a.x"
COUNT = f"SELECT count(*) {JOIN}"
FUNCTION = """CREATE OR REPLACE FUNCTION f(wanted int, ids int[], item c) RETURNS bigint LANGUAGE plpgsql AS $$
               DECLARE n bigint; BEGIN {}; RETURN n; END $$; SELECT f(2, '{{1,2}}', c) FROM c LIMIT 1"""
# What an application sends, and values for the text that pg_stat_statements makes of it.
SENT = {
    "typed literals": (
        f"{COUNT} WHERE date '2020-01-01' + a.id < timestamp with time zone '2021-01-01' - interval '1 day'",
        ["2020-01-01", "2021-01-01", "1 day"],
    ),
    "extract": (f"{COUNT} WHERE extract(year FROM now()) > a.id + 1", ["year", "1"]),
    "constants without a type": (
        f"SELECT count(1), 2 + 3 {JOIN} WHERE a.x * 0.5 < 9",
        ["1", "2", "3", "0.5", "9"],
    ),
    "now minus": (f"{COUNT} WHERE to_timestamp(a.id) < now() - '1 day'::interval", ["1 day"]),
    "repeated in GROUP BY": (
        f"SELECT a.y + 1, count(*) {JOIN} GROUP BY a.y + 1 ORDER BY a.y + 1",
        ["1"],
    ),
    "long list": (f"{COUNT} WHERE a.id IN (1, 2, 3, 4) AND b.id NOT IN (5, 6)", None),
    "prepare": (f"PREPARE p(bigint) AS {COUNT} WHERE a.id > $1; EXECUTE p(1); DEALLOCATE p", ["1"]),
    "unnest": (
        f"{COUNT}, unnest('{{1}}'::int[]) i, unnest(ARRAY['x']) t WHERE i = a.id AND t <> b.y::text",
        ["{1}", "x"],
    ),
    "variables": (
        FUNCTION.format(
            f"SELECT count(*) INTO n {JOIN} WHERE a.y = wanted AND b.id IN (SELECT unnest(ids)) AND item.x > 0"
        ),
        ["0", "2", "{1,2}", "7"],
    ),
    "assignment": (FUNCTION.format(f"n := ({COUNT} WHERE a.y = wanted)"), ["2"]),
    "expression": (FUNCTION.format(f"RETURN ({COUNT} WHERE a.y = wanted)"), ["2"]),
    "update": ("UPDATE a SET y = b.y + 0 FROM b WHERE b.id = a.x AND a.id > 5", ["0", "5"]),
    "create table as": (f"CREATE TEMP TABLE t AS {COUNT} WHERE a.id > 5; DROP TABLE t", ["5"]),
}


@pytest.fixture(scope="module")
def server():
    settings = {
        "shared_preload_libraries": "pg_stat_statements,qjoin",
        "pg_stat_statements.track": "all",
    }
    with temporary_cluster({**settings, "qjoin.enabled": "on"}) as cluster:
        cluster.psql(f"CREATE EXTENSION qjoin; CREATE EXTENSION pg_stat_statements; {SMALL_TABLES}")
        yield cluster


def tune_and_pin(server, send, values):
    with server.connect() as session:
        session.run("SELECT qjoin.unpin(id) FROM qjoin.pins; SELECT pg_stat_statements_reset()")
        send()
        found = session.rows(
            """SELECT query FROM pg_stat_statements WHERE query ~ 'b.id = a.x' AND query !~ 'FUNCTION' AND calls > 0"""
        )
        assert found
        for (text,) in found:
            given = values or (["{1,2}", "{5}"] if "..." in text else list("123456"))
            given = given[: len(given) * ("$" in text or "wanted" in text)]
            plan = session.value(
                "SELECT plan FROM qjoin.tune(%s, %s, '0.3 s') WHERE plan IS NOT NULL", text, given
            )
            id = pin(session, text, plan)
            before = session.value("SELECT uses FROM qjoin.pins WHERE id = %s", id)
            send()
            assert session.value("SELECT uses FROM qjoin.pins WHERE id = %s", id) == before + 1, (
                text
            )


@pytest.mark.parametrize("kind", SENT)
def test_the_text_of_pg_stat_statements(server, kind):
    script, values = SENT[kind]
    tune_and_pin(server, lambda: server.psql(script), values)


def test_a_drivers_prepared_statement_with_arrays(server):
    query = f"""{COUNT}, unnest(%s::int[]) i, unnest(%s) j WHERE i = a.id AND j = b.id AND (%s IS NULL OR a.y > 0)"""

    def send():
        with psycopg.connect(server.conninfo()) as connection:
            connection.execute(query, [[1, 2], [2**40], 7], prepare=True)

    tune_and_pin(server, send, ["{1,2}", f"{{{2**40}}}", None, "0"])


@pytest.mark.parametrize(
    "form",
    [
        "LOG:  duration: 12.5 ms  statement: {}",
        "execute <unnamed>: {}",
        "EXPLAIN (ANALYZE) {}",
        "DECLARE c CURSOR FOR {}",
        "COPY ({}) TO STDOUT",
    ],
)
def test_what_stands_around_a_statement(db, form):
    assert pin(db, form.format(ABC), "c, b, a") == pin_used(db, ABC)


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        (
            f"{COUNT} WHERE array_length($1, 1) = point '(1,1)'",
            psycopg.DataError,
            r"type for \$1.*cast",
        ),
        (f"{COUNT} WHERE a.nothing = 1", psycopg.errors.UndefinedColumn, "a.nothing"),
        (f"{COUNT} WHERE a.id = = $1", psycopg.errors.SyntaxError, "syntax error"),
        (f"{COUNT} WHERE nothing(a.id, $1)", psycopg.errors.UndefinedFunction, "nothing"),
        (f"{COUNT} WHERE a.id = $99999999", psycopg.DataError, "65535"),
        (f"{COUNT} WHERE a.id = wanted AND a.y = $2", psycopg.DataError, r"each for \$2, wanted"),
        ("EXECUTE p(1)", psycopg.DataError, "text of the PREPARE"),
    ],
)
def test_an_error_says_what_to_pass(db, query, error, message):
    with pytest.raises(error, match=message):
        db.run("SELECT qjoin.tune(%s)", query)


def test_a_name_that_is_taken_for_a_variable_is_pointed_out(db):
    pin(db, f"{COUNT} WHERE a.id = typo", "a, b")
    assert "taken for variables: typo" in db.notices[0]
