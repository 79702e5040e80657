"""An error that passes through qjoin arrives as it does without it."""

import psycopg
import pytest
from checks import OFF

# Estimating the join compares the common values with the operator, whose function fails.
FAILING_OPERATOR = """
CREATE TABLE t AS SELECT n % 3 AS x FROM generate_series(1, 100) n; ANALYZE t;
CREATE FUNCTION same(int, int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN {} END $$;
CREATE OPERATOR === (FUNCTION = same, LEFTARG = int, RIGHTARG = int, JOIN = eqjoinsel)
"""
JOIN = "SELECT * FROM t a JOIN t b ON a.x === b.x"
FAILURES = {
    "fields": """RAISE '顧客 %', $1 USING ERRCODE = 'ZZ123', DETAIL = '詳細', HINT = '助言',
                 CONSTRAINT = '制約', TABLE = 't', SCHEMA = 's', COLUMN = 'c', DATATYPE = 'd';""",
    "position": "EXECUTE 'SELECT 顧客';",
    "raised again": """BEGIN RAISE '一' USING CONSTRAINT = 'first'; EXCEPTION WHEN OTHERS THEN
                       BEGIN RAISE '二番目'; EXCEPTION WHEN OTHERS THEN END; RAISE; END;""",
}


def fields(session, sql, *parameters):
    with pytest.raises(psycopg.Error) as raised:
        session.run(sql, *parameters)
    diag = raised.value.diag
    names = [name for name, value in vars(type(diag)).items() if isinstance(value, property)]
    return {name: getattr(diag, name) for name in names}


@pytest.fixture(params=["UTF8", "EUC_JP"])
def session(cluster, request):
    cluster.psql(f"CREATE DATABASE encoded ENCODING {request.param} TEMPLATE template0")
    with cluster.connect("encoded") as session:
        session.run("CREATE EXTENSION qjoin; SET qjoin.enabled = on")
        yield session
    cluster.psql("DROP DATABASE encoded WITH (FORCE)")


@pytest.mark.parametrize("failure", FAILURES)
def test_an_error_under_the_join_search(session, failure):
    session.run(FAILING_OPERATOR.format(FAILURES[failure]))
    in_a_block = f"DO $$ BEGIN EXECUTE '{JOIN}'; END $$"
    with session.using(OFF):
        expected, nested = fields(session, JOIN), fields(session, in_a_block)
    assert "same(integer,integer)" in expected["context"]
    assert fields(session, JOIN) == expected
    assert fields(session, "SELECT qjoin.graph(%s)", JOIN) == expected
    assert fields(session, "SELECT qjoin.compare(%s)", JOIN) == expected
    if failure != "raised again":
        assert fields(session, in_a_block) == nested


def test_a_position_points_into_the_query_that_was_passed(session):
    query = "SELECT 1, 顧客 FROM pg_am"
    direct, passed = fields(session, query), fields(session, "SELECT qjoin.graph(%s)", query)
    assert passed["message_primary"] == direct["message_primary"]
    assert passed["internal_query"] == query
    assert passed["internal_position"] == direct["statement_position"] == "11"


def test_qjoins_own_errors_keep_their_text(session):
    graph = '{"relations": [{"name": "顧客", "rows": 1}, {"name": "顧客", "rows": 1}]}'
    assert '"顧客"' in fields(session, "SELECT qjoin.solve(%s)", graph)["message_primary"]
