"""Random small schemas. Every relation has the integer columns id, a and b."""

import random

from harness.stunts import STUNT

PLAIN = [f"plain{number}" for number in range(6)]
PARTITIONED = ["ranged0", "ranged1", "ranged2", "hashed0", "hashed1"]
VIEWS = ["joined_view", "outer_view", "view_on_view", "barrier_view"]
RELATIONS = [*PLAIN, *PLAIN, *PARTITIONED, *VIEWS, "secured", "inherited"]
ROLE = "fuzzer"
KEYS = 8
SAFE = "STABLE PARALLEL SAFE LANGUAGE plpgsql"
REPLACEABLE = (
    "CREATE OR REPLACE FUNCTION inlined(x int) RETURNS int STABLE LANGUAGE sql AS 'SELECT x'"
)
# A FROM item of one row that rests. In a WHERE above a LEFT JOIN, the rest would keep PostgreSQL 15 from
# removing that join.
RESTING = "(SELECT WHERE (SELECT rests())) resting"
# Each gives its argument back, unless qjoin lets it see what an ordinary run would not.
FUNCTIONS = {
    "labelled": f"{SAFE} AS 'BEGIN RETURN x; END'",
    "unlabelled": "STABLE LANGUAGE plpgsql AS 'BEGIN RETURN x; END'",
    "catching": f"""{SAFE} AS $$ BEGIN PERFORM count(*) FROM generate_series(1, 9); RETURN x;
        EXCEPTION WHEN query_canceled OR OTHERS THEN RETURN 0; END $$""",
    "prying": f"""{SAFE} AS $$ BEGIN RETURN x * (current_setting('transaction_read_only') = 'off'
        AND current_setting('lock_timeout') = '0')::int; END $$""",
    "joining": f"{SAFE} AS 'BEGIN RETURN (SELECT x + 0 * count(*) FROM plain2 JOIN plain3 USING (id)); END'",
}
USERS_CODE = [
    *(f"CREATE FUNCTION {name}(x int) RETURNS int {body}" for name, body in FUNCTIONS.items()),
    REPLACEABLE,
    # These aggregates count their calls, though one is labelled as if it did not.
    "CREATE SEQUENCE calls",
    *(
        f"""CREATE FUNCTION {name}_step(int, int) RETURNS int {label} LANGUAGE plpgsql
            AS $$ BEGIN PERFORM nextval('calls'); RETURN $1 + coalesce($2, 0); END $$;
            CREATE AGGREGATE {name}(int) (sfunc = {name}_step, stype = int, initcond = 0, parallel = safe)"""
        for name, label in [("honest_sum", "VOLATILE"), ("lying_sum", "STABLE")]
    ),
    # A real run rests here, and so earns the time for trials, which do not rest.
    STUNT,
    "CREATE FUNCTION rests() RETURNS bool STABLE PARALLEL SAFE RETURN stunt('', 'nap')",
    "CREATE TABLE doubled AS SELECT 1 AS k, v FROM generate_series(1, 2) v",
]


def fill(table: str, rng: random.Random) -> str:
    def value() -> str:
        return "NULL" if rng.random() < 0.06 else str(rng.randint(1, KEYS))

    ids = rng.sample(range(1, KEYS + 1), rng.choice([KEYS, KEYS, KEYS, KEYS - 1, KEYS - 2]))
    return f"INSERT INTO {table} VALUES " + ", ".join(f"({id}, {value()}, {value()})" for id in ids)


def partitions(table: str, rng: random.Random) -> list[str]:
    if table.startswith("hashed"):
        bounds = [f"WITH (MODULUS 2, REMAINDER {remainder})" for remainder in range(2)]
    else:
        middle = 6 if rng.random() < 0.8 else 5
        bounds = [f"FROM ({low}) TO ({high})" for low, high in [(0, 3), (3, middle), (6, 99)]]
        bounds += [] if middle == 6 else ["FROM (5) TO (6)"]
    return [
        f"CREATE TABLE {table}_part{number} PARTITION OF {table} FOR VALUES {bound}"
        for number, bound in enumerate(bounds)
    ]


def statements(name: str, seed: int) -> list[str]:
    """Creates schema `name` and leaves it as the search path."""
    rng = random.Random(f"schema {seed}")
    columns = "(id int, a int, b int)"
    script = [
        f"DROP SCHEMA IF EXISTS {name} CASCADE",
        f"CREATE SCHEMA {name}",
        f"SET search_path = {name}",
    ]
    script += [f"CREATE TABLE {table} {columns}" for table in ["empty", "inherited"]]
    script += ["CREATE TABLE heir () INHERITS (inherited)", fill("heir", rng)]
    # Most of its rows share one key, so qjoin probes it for its neighbours' keys.
    script += [
        """CREATE TABLE skewed AS SELECT id, CASE WHEN id <= 24 THEN id ELSE 99 END AS a, id AS b
            FROM generate_series(1, 300) id""",
        "CREATE INDEX ON skewed (a); ANALYZE skewed",
    ]
    for table in [*PLAIN, "secured", "target", *PARTITIONED]:
        if table in PARTITIONED:
            method = "HASH" if table.startswith("hashed") else "RANGE"
            script += [
                f"CREATE TABLE {table} {columns} PARTITION BY {method} (id)",
                *partitions(table, rng),
            ]
        else:
            script.append(f"CREATE TABLE {table} {columns}")
        script.append(fill(table, rng))
        script += [
            f"CREATE INDEX ON {table} ({key})" for key in ["a", "b, a"] if rng.random() < 0.5
        ]
        if table == "plain0" or (table != "target" and rng.random() < 0.8):
            script.append(f"ALTER TABLE {table} ADD PRIMARY KEY (id)")
        if rng.random() < 0.8:
            script.append(f"ANALYZE {table}")
    return [
        *script,
        "ALTER TABLE plain1 ADD FOREIGN KEY (a) REFERENCES plain0 NOT VALID",
        "CREATE VIEW joined_view AS SELECT x.id, y.a, x.b FROM plain0 x JOIN plain1 y USING (id)",
        """CREATE VIEW outer_view AS SELECT x.id, coalesce(y.a, 2) AS a, y.b
           FROM plain2 x LEFT JOIN plain3 y ON y.id = x.a""",
        """CREATE VIEW view_on_view AS SELECT x.id, y.a, x.b
           FROM outer_view x LEFT JOIN joined_view y USING (id)""",
        "CREATE VIEW barrier_view WITH (security_barrier) AS SELECT * FROM joined_view WHERE id <> 3",
        "ALTER TABLE secured ENABLE ROW LEVEL SECURITY",
        """CREATE POLICY visible ON secured
           USING (id <> 2 AND id IN (SELECT x.id FROM plain0 x JOIN plain4 y USING (id)))""",
        *USERS_CODE,
        f"GRANT ALL ON SEQUENCE calls TO {ROLE}",
        f"GRANT USAGE ON SCHEMA {name} TO {ROLE}",
        f"GRANT ALL ON ALL TABLES IN SCHEMA {name} TO {ROLE}",
    ]
