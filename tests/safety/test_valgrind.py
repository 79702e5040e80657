import pytest
from checks import ABC, KEYS, load_facts, runaway
from conftest import SMALL_TABLES

from fuzz import schema
from fuzz.queries import Generator
from harness import interrupted, shapes
from harness.cluster import temporary_folder

# The server writes structs with padding to its files, which is none of qjoin's doing.
SUPPRESSIONS = "".join(
    f"{{\npadding\nMemcheck:Param\n{call}(buf)\nfun:*write*\n}}\n" for call in ["write", "pwrite64"]
)
# Valgrind takes a fortified memmove for a memcpy, in a server that is built with those.
SUPPRESSIONS += "{\nmemmove\nMemcheck:Overlap\nfun:__memcpy_chk\nobj:*/bin/postgres\n}\n"
PARTITIONWISE = """SELECT * FROM hashed0 p JOIN hashed1 q USING (id) LEFT JOIN hashed0 r USING (id)
                   JOIN plain0 s ON s.id = p.a JOIN hashed1 t ON t.id = q.id ORDER BY p.id LIMIT 3"""
SKEWED = """CREATE TABLE child AS SELECT n, 1 + n % 2 AS parent FROM generate_series(1, 60000) n;
            CREATE INDEX ON child (parent); CREATE INDEX ON item (note); UPDATE c SET y = id; ANALYZE c, child;
            INSERT INTO child VALUES (1, 9); UPDATE item SET note = 'new' WHERE id <= 300"""
ITEMS = "EXPLAIN SELECT * FROM item i JOIN fact f ON f.item_id = i.id WHERE "
READING_AND_PINS = [
    ITEMS + "i.note || '' = 'common'",
    ITEMS + "i.note = 'new'",
    ITEMS + "i.note::int = 1",
    "EXPLAIN SELECT * FROM c JOIN child ON child.parent = c.id WHERE c.y = 9",
    f"SELECT count(*) FROM qjoin.tune('{ABC}', budget => '3 s')",
    f"SELECT qjoin.pin('{ABC}', 'c, merge b, hash a')",
    f"EXPLAIN {ABC}",
]


def rescues():
    script = [
        "SET qjoin.rescue = on",
        "SET qjoin.debug_work_clock = on",
        "SET qjoin.disabled_hedges = 'all'",
    ]
    script += [f"EXPLAIN ANALYZE {runaway(1500)}"] * 2
    script += ["RESET qjoin.debug_work_clock", "RESET qjoin.disabled_hedges", "SET work_mem = 64"]
    writes = [({}, "UPDATE d SET y = e.y FROM e WHERE e.id = d.id RETURNING d.*")]
    for seed, (settings, query) in enumerate(interrupted.QUERIES * 2 + writes, 1):
        script += [f"SET {name} = {value}" for name, value in settings.items()]
        script += [f"SET qjoin.debug_rescue = {seed}", f"EXPLAIN ANALYZE {' '.join(query.split())}"]
        script += [f"RESET {name}" for name in settings]
    return [*script, "RESET qjoin.debug_rescue", "RESET work_mem"]


@pytest.mark.soak
def test_valgrind_finds_nothing():
    queries = [PARTITIONWISE, shapes.query("tree", 36)]
    queries += [Generator(seed).statement().sql.replace("$1", "3") for seed in range(40)]
    script = ["LOAD 'qjoin'", "SET qjoin.enabled = on", *rescues(), *READING_AND_PINS]
    script += ["SET search_path = fuzz", "SET enable_partitionwise_join = on"]
    for setting in [
        "cpu_tuple_cost = 100",
        "qjoin.tree_shape = bushy",
        "qjoin.force_order = 'p, r, s, t, q'",
    ]:
        script += [f"SET {setting}", *(f"EXPLAIN {' '.join(query.split())}" for query in queries)]
    with temporary_folder() as cluster:
        cluster.create()
        with (
            cluster.started({"shared_preload_libraries": "qjoin", "autovacuum": "off"}),
            cluster.connect() as session,
        ):
            session.run(f"CREATE EXTENSION qjoin; CREATE ROLE {schema.ROLE}; {SMALL_TABLES}")
            load_facts(session)
            session.run(";".join([SKEWED, KEYS, interrupted.SETUP, shapes.NODE_TABLE]))
            # This sets the search path to the fuzzer's schema.
            session.run(";".join([*schema.statements("fuzz", 0), shapes.NODE_TABLE]))
        (cluster.directory / "suppressions").write_text(SUPPRESSIONS)
        valgrind = ["valgrind", "-q", "--error-exitcode=9", "--suppressions=suppressions"]
        server = ["postgres", "--single", "-c", "jit=off", "-c", "exit_on_error=on", "postgres"]
        output = cluster.run(*valgrind, *server, stdin="\n".join(script))
    assert output.count("QJoin Order") >= 3 * len(queries)
    for sign in [
        "(sample)",
        "(index count)",
        "(index probe)",
        "Solver: pinned",
        "Solver: remembered",
    ]:
        assert sign in output
    assert output.count("QJoin Rescue") >= 2 * len(interrupted.QUERIES)
