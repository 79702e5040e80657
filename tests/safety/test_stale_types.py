"""A prepared statement outlives changes of its types, and a cast that no expression shows runs only once."""

import pytest
from checks import ABC, pin

MOOD = "CREATE TYPE mood AS ENUM ('sad', 'glad')"


def test_a_new_pin_does_not_plan_a_stale_row_constant_again(db):
    db.run("""CREATE TYPE pair AS (x int, y text);
        PREPARE p AS SELECT count(*) FROM d JOIN e USING (id) WHERE length(('(2147483632,abc)'::pair).y) = 3""")
    expected = db.value("EXECUTE p")
    db.run("ALTER TYPE pair ALTER ATTRIBUTE x TYPE text")
    pin(db, ABC, "stock")
    assert db.value("EXECUTE p") == expected > 0


@pytest.mark.rescue
def test_a_constant_whose_type_was_dropped(db):
    db.run(
        f"{MOOD}; PREPARE p(int) AS {ABC.split(' WHERE')[0]} WHERE a.id > $1 AND 'sad'::mood = 'sad'"
    )
    expected = db.rows("EXECUTE p(1)")
    db.run(f"DROP TYPE mood; {MOOD}")
    assert db.rows("EXECUTE p(1)") == expected


@pytest.mark.rescue
@pytest.mark.parametrize(
    "effect", ["INSERT INTO seen VALUES ($1)", "NOTIFY nobody; INSERT INTO seen VALUES ($1)"]
)
def test_a_cast_to_json_behind_a_joins_alias(db, effect):
    db.run(f"""{MOOD}; CREATE TABLE seen (m mood); CREATE TABLE moods AS SELECT id, 'sad'::mood FROM a;
        CREATE FUNCTION as_json(mood) RETURNS json LANGUAGE sql AS $$ {effect}; SELECT '1'::json $$;
        CREATE CAST (mood AS json) WITH FUNCTION as_json""")
    for seed in range(1, 9):
        db.run(f"TRUNCATE seen; SET qjoin.debug_rescue = {seed}")
        rows = db.rows("SELECT to_json(j) FROM (moods JOIN a USING (id)) j")
        assert db.value("SELECT count(*) FROM seen") == len(rows) > 0
