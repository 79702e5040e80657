"""A cursor that names neither SCROLL nor NO SCROLL can do all that it can do without qjoin."""

import pytest
from checks import OFF, pin

SORTED = "SELECT big.id, big.pad FROM big JOIN twin USING (id) ORDER BY big.id"


@pytest.fixture
def db(db):
    db.run("""CREATE TABLE big AS SELECT g id, repeat('x', 200) pad FROM generate_series(1, 20000) g;
              ALTER TABLE big ADD PRIMARY KEY (id); CREATE TABLE twin AS TABLE big;
              ALTER TABLE twin ADD PRIMARY KEY (id); ANALYZE big, twin; BEGIN""")
    return db


@pytest.mark.parametrize(
    "query", [SORTED, "SELECT id, pad FROM big WHERE id > (SELECT 0) GROUP BY id ORDER BY id"]
)
def test_its_rows_are_not_stored(db, query):
    db.run(f"SET work_mem = 64; SET temp_file_limit = '1MB'; DECLARE c CURSOR FOR {query}")
    assert db.connection.execute("MOVE ALL c").statusmessage == "MOVE 20000"


def test_its_current_row_can_be_updated(db):
    db.run("""CREATE TABLE spot AS SELECT g id, point(g, g) at FROM generate_series(1, 5000) g;
        CREATE INDEX ON spot USING gist (at); ANALYZE spot;
        DECLARE c CURSOR FOR SELECT id FROM spot WHERE id NOT IN (SELECT -id FROM d) ORDER BY at <-> point(0, 0)""")
    assert db.value("FETCH c") == 1
    assert db.value("UPDATE spot SET id = -id WHERE CURRENT OF c RETURNING id") == -1


def test_it_gets_postgresqls_plan_unless_it_says_how_it_is_read(db):
    explained = db.explain(f"DECLARE c CURSOR FOR {SORTED}")
    assert "neither SCROLL nor NO SCROLL" in explained["QJoin"][0]["Skipped"]
    with db.using(OFF):
        assert explained["Plan"] == db.explain(f"DECLARE c CURSOR FOR {SORTED}")["Plan"]
    for option in ["SCROLL", "NO SCROLL"]:
        assert "Order" in db.explain(f"DECLARE c {option} CURSOR FOR {SORTED}")["QJoin"][0]


def test_it_goes_backwards_under_a_pin(db):
    query = f"{SORTED} OFFSET (SELECT 1)"
    pin(db, query, "big, merge twin")
    explained = db.explain(f"DECLARE c CURSOR FOR {query}", "VERBOSE")
    assert explained["Plan"]["Node Type"] == "Materialize" and "Pin" in explained["QJoin"][0]
    db.run(f"DECLARE c CURSOR FOR {query}; MOVE 3 c")
    assert db.value("FETCH PRIOR c") == 3
