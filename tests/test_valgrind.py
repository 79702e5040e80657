from fuzz import schema
from fuzz.queries import Generator
from harness import shapes
from harness.cluster import temporary_folder

# The server writes structs with padding to its files, which is none of qjoin's doing.
SUPPRESSIONS = "".join(
    f"{{\npadding\nMemcheck:Param\n{call}(buf)\nfun:*write*\n}}\n" for call in ["write", "pwrite64"]
)
PARTITIONWISE = """SELECT * FROM hashed0 p JOIN hashed1 q USING (id) LEFT JOIN hashed0 r USING (id)
                   JOIN plain0 s ON s.id = p.a JOIN hashed1 t ON t.id = q.id ORDER BY p.id LIMIT 3"""


def test_valgrind_finds_nothing(debian_server):
    queries = [PARTITIONWISE, shapes.query("tree", 36)]
    queries += [Generator(seed).statement().sql.replace("$1", "3") for seed in range(40)]
    script = [
        "LOAD 'qjoin'",
        "SET search_path = fuzz",
        "SET qjoin.enabled = on",
        "SET enable_partitionwise_join = on",
    ]
    for setting in [
        "tree_shape = left_deep",
        "tree_shape = bushy",
        "force_order = 'p, r, s, t, q'",
    ]:
        script += [
            f"SET qjoin.{setting}",
            *(f"EXPLAIN {' '.join(query.split())}" for query in queries),
        ]
    with temporary_folder() as cluster:
        cluster.control("create")
        with cluster.started():
            cluster.psql(
                ";".join(
                    [f"CREATE ROLE {schema.ROLE}", *schema.statements("fuzz", 0), shapes.NODE_TABLE]
                )
            )
        (cluster.directory / "suppressions").write_text(SUPPRESSIONS)
        valgrind = ["valgrind", "-q", "--error-exitcode=9", "--suppressions=suppressions"]
        server = ["postgres", "--single", "-c", "jit=off", "-c", "exit_on_error=on", "postgres"]
        output = cluster.run(*valgrind, *server, stdin="\n".join(script))
    assert output.count("QJoin Order") >= 3 * len(queries)
