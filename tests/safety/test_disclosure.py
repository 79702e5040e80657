"""qjoin.graph shows no more than the caller's EXPLAIN and pg_stats do."""

import json
import re

import pytest

# The hidden column has 137 distinct values, and a quarter of it is NULL.
TABLES = """
CREATE TABLE secret AS SELECT n AS id, CASE WHEN n % 4 > 0 THEN n % 137 END AS code
FROM generate_series(1, 4000) n;
CREATE INDEX ON secret (code); ANALYZE secret;
GRANT SELECT ON a, c, d TO visitor;
"""
INSIDE = "SELECT s.id FROM secret s JOIN d ON d.id = s.code"
WAYS = {
    "barrier view": (f"CREATE VIEW v WITH (security_barrier) AS {INSIDE}", "TABLE v"),
    "class": (f"CREATE VIEW v AS {INSIDE} JOIN a ON a.id = d.id", "TABLE v"),
    "plain view": ("CREATE VIEW v AS TABLE secret", "SELECT * FROM v JOIN c ON c.id = v.code"),
    "subquery": (
        "CREATE VIEW v AS TABLE secret OFFSET 0",
        "SELECT * FROM v JOIN d ON d.id = v.code",
    ),
    "semi join": (
        "CREATE VIEW v AS TABLE secret",
        "SELECT * FROM c WHERE id IN (SELECT code FROM v)",
    ),
    "row security": (
        """CREATE VIEW v AS SELECT; GRANT SELECT ON secret TO visitor;
           ALTER TABLE secret ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON secret USING (id > 0)""",
        INSIDE,
    ),
}


def reveals(graph):
    numbers = {float(number) for number in re.findall(r": ([\d.e-]+)", json.dumps(graph))}
    return any(
        number == pytest.approx(secret, rel=1e-6)
        for number in numbers
        for secret in (137, 0.25, 0.75 / 137)
    )


@pytest.mark.parametrize("way", WAYS)
def test_hidden_statistics_stay_hidden_and_the_plan_stays(db, way):
    definition, query = WAYS[way]
    db.run(f"{TABLES} {definition}; GRANT SELECT ON v TO visitor")
    assert reveals(db.value("SELECT qjoin.graph(%s)", query))
    db.run("SET ROLE visitor")
    plan = db.explain(query)
    assert db.rows("SELECT FROM pg_stats WHERE tablename = 'secret'") == []
    graph = db.value("SELECT qjoin.graph(%s)", query)
    assert not reveals(graph)
    assert db.value("SELECT cost FROM qjoin.solve(%s)", json.dumps(graph)) > 0
    assert db.explain(query) == plan


@pytest.mark.parametrize("enabled", ["on", "off"])
@pytest.mark.parametrize("source", ["secret", "secret JOIN a USING (id) JOIN b USING (id)"])
def test_a_functions_own_queries_are_not_captured(db, enabled, source):
    db.run(f"""{TABLES}
        CREATE FUNCTION f() RETURNS bigint IMMUTABLE SECURITY DEFINER SET qjoin.enabled = {enabled}
        LANGUAGE sql AS 'SELECT count(*) FROM {source}'; SET ROLE visitor""")
    with pytest.raises(Exception, match="reads no relation"):
        db.run("SELECT qjoin.graph('SELECT f()')")
    assert db.value("SELECT qjoin.graph('SELECT f() FROM d')")["relations"] == [
        {"name": "d", "rows": 10}
    ]
    assert "QJoin" not in db.explain("SELECT f() FROM d")
