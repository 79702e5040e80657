"""Which statements get rescues and trials, and the one reason that is given for those that get neither."""

import pytest
from checks import FEW, KEYS, OVERESTIMATED, repeat_until_remembered, rescues, runaway
from repeats import EAGER, gets_trials

from harness.stunts import LABELS

pytestmark = pytest.mark.trials

# Each has a set-up, and a condition that is true for every key `k`.
ALLOWED = {
    "row security by current_setting": (
        """CREATE TABLE member AS SELECT generate_series(1, 2) AS tenant; ANALYZE member;
           ALTER TABLE member ENABLE ROW LEVEL SECURITY;
           CREATE POLICY own ON member USING (tenant = current_setting('app.tenant')::int);
           GRANT SELECT ON ALL TABLES IN SCHEMA public TO visitor;
           SET app.tenant = 2; SET ROLE visitor""",
        "(SELECT min(tenant) FROM member) = 2",
    ),
    "an inlined SQL function": (
        "CREATE FUNCTION is_positive(int) RETURNS bool LANGUAGE sql AS 'SELECT $1 > 0'",
        "is_positive(k)",
    ),
    "inlined SQL functions in the standard's form": (
        """CREATE FUNCTION tenant() RETURNS int STABLE RETURN current_setting('app.tenant')::int;
           CREATE FUNCTION is_visible(n int) RETURNS bool STABLE BEGIN ATOMIC SELECT n + tenant() > 2; END;
           SET app.tenant = 2""",
        "is_visible(k)",
    ),
    "an inlined SQL function in FROM": (
        "CREATE FUNCTION ids_above(int) RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT id FROM d WHERE id > $1'",
        "(SELECT count(*) FROM ids_above(8)) = 2",
    ),
    "pg_trgm's operators": (
        "CREATE EXTENSION pg_trgm",
        "('order number ' || k) % 'order number' AND ('order ' || k) <-> 'order' < 1",
    ),
    "citext's operators": (
        "CREATE EXTENSION citext",
        "('KEY ' || k)::citext > 'key' AND ('KEY ' || k)::citext LIKE 'key%'",
    ),
}


@pytest.fixture
def db(db):
    db.run(f"{KEYS}; {OVERESTIMATED}")
    db.set(EAGER)
    return db


@pytest.mark.parametrize("kind", ALLOWED)
def test_it_still_gets_trials_and_a_rescue(db, kind):
    setup, condition = ALLOWED[kind]
    db.run(setup)
    output = f"count(*) FILTER (WHERE {condition})"

    def run():
        assert db.value(f"SELECT {output} FROM {FEW}") == 3

    repeat_until_remembered(db, run)
    before = rescues(db)
    assert db.value(runaway(1500, output)) == 1500
    assert rescues(db) == before + 1


NOT_ITS_OWN = "is neither built in, nor written in C, nor inlined"
IN_PLPGSQL = """CREATE FUNCTION is_fine(int) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
                AS 'BEGIN RETURN true; END'"""

# Each has a set-up, a condition, and the reason.
REFUSED = {
    "volatile": ("SELECT", "random() < k", "it calls random(), which is volatile"),
    "procedural": (IN_PLPGSQL, "is_fine(k)", f"it calls is_fine(integer), which {NOT_ITS_OWN}"),
    "folded": (IN_PLPGSQL, "is_fine(1)", f"it calls is_fine(integer), which {NOT_ITS_OWN}"),
    "inside an inlined function": (
        f"{IN_PLPGSQL}; CREATE FUNCTION wrapper(int) RETURNS bool IMMUTABLE RETURN is_fine($1)",
        "wrapper(k)",
        f"it calls is_fine(integer), which {NOT_ITS_OWN}",
    ),
    "SQL that is not inlined": (
        "CREATE FUNCTION is_known(int) RETURNS bool STABLE RETURN EXISTS (SELECT FROM d WHERE id = $1)",
        "is_known(k)",
        f"it calls is_known(integer), which {NOT_ITS_OWN}",
    ),
    "C without its label": (
        f"""CREATE FUNCTION unlabelled(text, text, int) RETURNS bool
            {LABELS.replace("PARALLEL SAFE", "")} AS 'stunts', 'stunt'""",
        "unlabelled('', '', k)",
        "it calls unlabelled(text,text,integer), which is not PARALLEL SAFE",
    ),
    "a policy's function": (
        f"""{IN_PLPGSQL}; ALTER TABLE d ENABLE ROW LEVEL SECURITY; CREATE POLICY fine ON d USING (is_fine(id));
            GRANT SELECT ON big, d TO visitor; SET ROLE visitor""",
        "EXISTS (TABLE d)",
        f"it calls is_fine(integer), which {NOT_ITS_OWN}",
    ),
    "a sample scan": (
        "SELECT",
        "EXISTS (SELECT FROM d TABLESAMPLE SYSTEM (100))",
        "it has a sample scan",
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_explain_and_the_view_give_the_same_reason(db, kind):
    setup, condition, reason = REFUSED[kind]
    db.run(setup)
    query = f"SELECT count(*) FILTER (WHERE {condition}) FROM {FEW}"
    assert not gets_trials(db, lambda: db.run(query))
    note = db.value("SELECT note FROM qjoin.statements WHERE query = %s", query)
    assert f"no trials, because {reason}" in note.split("; ")
    assert db.explain(query, "ANALYZE")["QJoin No Rescue"] == reason
