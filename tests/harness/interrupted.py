"""Queries over the tests' small tables that between them have each kind of node that a rescue can leave."""

from harness.cluster import Settings

SETUP = """
CREATE TABLE parted (id int, x int) PARTITION BY HASH (id);
CREATE TABLE parted0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE parted1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted SELECT id, x FROM c; CREATE INDEX ON parted (id); CREATE INDEX ON c (x); CREATE INDEX ON c (y);
ANALYZE parted, c"""
SETTINGS: Settings = {"work_mem": "64kB"}
AB = "a JOIN b ON b.id = a.x"
WIDE = (
    "(SELECT g % 200 AS id, repeat('x', 200) || g AS pad FROM generate_series(1, 1500) g OFFSET 0)"
)


def without(*methods: str) -> Settings:
    return {f"enable_{method}": "off" for method in methods}


QUERIES: list[tuple[Settings, str]] = [
    (
        without("nestloop", "mergejoin"),
        f"SELECT max(v.pad), count(*) FROM {WIDE} v FULL JOIN {WIDE} w USING (pad)",
    ),
    (
        without("nestloop", "hashjoin"),
        f"SELECT pad, c.x FROM {WIDE} w JOIN c USING (id) ORDER BY 1 LIMIT 9",
    ),
    (
        without("hashjoin", "mergejoin"),
        "SELECT c.id, node.a FROM c JOIN node ON node.id = c.y JOIN d ON d.x < c.x",
    ),
    (without("hashagg"), f"SELECT DISTINCT y FROM (SELECT a.y FROM {AB} GROUP BY a.y, b.y) g"),
    ({}, f"SELECT a.y, b.y, count(*), rank() OVER (ORDER BY a.y) FROM {AB} GROUP BY CUBE (1, 2)"),
    ({}, f"SELECT a.y FROM {AB} EXCEPT ALL SELECT y FROM d INTERSECT SELECT y FROM e"),
    (
        {},
        f"""WITH RECURSIVE walk AS (SELECT a.id, 0 AS n FROM {AB}
                UNION SELECT c.x, n + 1 FROM walk JOIN c USING (id) WHERE n < 4)
            SELECT * FROM walk JOIN walk other USING (id, n)""",
    ),
    (
        {},
        f"""SELECT a.id, (SELECT max(c.id) FROM c JOIN d USING (y) WHERE c.x = a.x), generate_series(1, b.y)
            FROM {AB} WHERE a.id NOT IN (SELECT c.id * 7 FROM c) AND (SELECT count(*) FROM e) > 0""",
    ),
    (
        without("seqscan", "indexscan"),
        """SELECT d.id, c.id FROM d JOIN c ON c.x = (SELECT max(e.x) FROM e WHERE e.y = d.y) OR c.y = d.id""",
    ),
    (
        without("seqscan", "bitmapscan", "sort", "hashjoin"),
        "SELECT p.id FROM parted p JOIN c USING (id) ORDER BY 1",
    ),
    (
        {},
        "SELECT count(*) FROM (SELECT x FROM parted UNION ALL SELECT x FROM e) u JOIN d USING (x)",
    ),
    (
        without("hashjoin", "mergejoin", "seqscan"),
        "SELECT node.id, c.id FROM node JOIN c ON c.x = node.id ORDER BY 1, 2 LIMIT 5",
    ),
    (
        without("seqscan"),
        """SELECT v.n, d.x, e.x FROM (VALUES (1), ((SELECT min(id) + 1 FROM b))) v (n), d, e
           WHERE d.ctid = '(0,1)' AND e.ctid < '(0,9)' AND e.id = v.n""",
    ),
    (
        {},
        """SELECT d.id, t.n FROM d JOIN e USING (id), XMLTABLE('/r' PASSING xmlelement(NAME r,
               (SELECT count(*) FROM c WHERE c.y = d.y)) COLUMNS n int PATH '.') t""",
    ),
]
NODE_TYPES = set(
    """Nested Loop, Hash Join, Merge Join, Hash, Materialize, Memoize, Sort, Incremental Sort,
    Aggregate, Group, Unique, WindowAgg, SetOp, Limit, Result, ProjectSet, Append, Merge Append,
    Recursive Union, WorkTable Scan, CTE Scan, Function Scan, Values Scan, Table Function Scan,
    Seq Scan, Index Scan, Index Only Scan, Bitmap Heap Scan, BitmapOr, Tid Scan, Tid Range Scan,
    Subquery Scan""".replace("\n   ", "").split(", ")
)
