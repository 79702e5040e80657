"""Tiny random tables. Many have a key or a NOT NULL that looks like a proof and is none."""

import random

ROLE = "rewriter"
# Rows have ids from 1 to IDS. The other columns stand for the numbers from 0 to VALUES.
IDS = 7
VALUES = 5
# Row security and the barrier views hide the rows with this id.
HIDDEN_ID = 3

# Each of n, f, c and ci has values that are equal but are spelled differently.
COLUMNS = """(id int, a int, b int, big bigint, n numeric, f float8, t text,
              c text COLLATE insensitive, ci citext)"""
NAMES = ["id", "a", "b", "big", "n", "f", "t", "c", "ci"]

KEYED = ["keyed0", "keyed1", "keyed2"]
WITHOUT_NULLS = ["strict0", "strict1", "strict2"]
HIDING = ["secured", "barrier_view"]
MISLEADING = [
    *["heap", "nullable_key", "partial_key", "deferred_key", "invalid_key", "pair_key"],
    *["unchecked", "parent", "ONLY parent", "ranged", "listed", "foreign_table", "empty"],
    *["outer_view", "union_view", "owners_view", *HIDING],
]
# The role may not read the first, and may read only id and a of the second.
FORBIDDEN = ["forbidden", "half_granted"]
# These views have only the columns id, a and b. Their key is a.
CLOSED_VIEWS = {
    "grouped_view": "AS SELECT min(id) AS id, a, count(*)::int AS b FROM keyed1 GROUP BY a",
    "grouped_barrier": f"""WITH (security_barrier) AS SELECT max(id) AS id, a, count(*)::int AS b
        FROM keyed2 WHERE id <> {HIDDEN_ID} GROUP BY a""",
    "grouped_secret": "AS SELECT min(id) AS id, a, sum(b)::int AS b FROM forbidden GROUP BY a",
    "ranked_view": "AS SELECT id, a, rank() OVER (PARTITION BY a ORDER BY id)::int AS b FROM heap",
}
WRITABLE = [*KEYED, *WITHOUT_NULLS, "heap", "parent", "ranged", "secured"]

# A server may lack ICU or contrib. The columns then compare as plain text.
ONCE = f"""
CREATE EXTENSION qjoin;
CREATE ROLE {ROLE};
DO $$ BEGIN
    CREATE COLLATION insensitive (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
EXCEPTION WHEN feature_not_supported THEN CREATE COLLATION insensitive FROM "C"; END $$;
DO $$ BEGIN
    IF EXISTS (SELECT FROM pg_available_extensions WHERE name = 'citext')
    THEN CREATE EXTENSION citext; ELSE CREATE DOMAIN citext AS text; END IF;
    IF EXISTS (SELECT FROM pg_available_extensions WHERE name = 'file_fdw')
    THEN CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw; END IF;
END $$;

CREATE FUNCTION peek(id int) RETURNS int IMMUTABLE STRICT COST 0.001 LANGUAGE plpgsql AS $$ BEGIN
    IF id = {HIDDEN_ID} THEN RAISE 'saw a hidden row'; END IF; RETURN id; END $$;
CREATE FUNCTION counted(value int) RETURNS int VOLATILE LANGUAGE plpgsql AS $$ BEGIN
    PERFORM set_config('fuzz.calls', (current_setting('fuzz.calls')::int + 1)::text, true);
    RETURN value; END $$;

-- This operator is strict, yet is NULL for some values. The next is true for two NULLs.
CREATE FUNCTION unsure(x int, y int) RETURNS bool IMMUTABLE STRICT LANGUAGE plpgsql
    AS 'BEGIN RETURN nullif(x, 2) = y; END';
CREATE OPERATOR =? (function = unsure, leftarg = int, rightarg = int);
CREATE FUNCTION alike(x int, y int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN x IS NOT DISTINCT FROM y; END';
CREATE OPERATOR === (function = alike, leftarg = int, rightarg = int);

-- Every spelling of every value, once. A group matches one row, whichever spelling stands for it.
CREATE TABLE spellings AS
    SELECT value, spelling COLLATE "default" AS spelling
    FROM generate_series(0, {VALUES}) value,
         unnest(ARRAY[value::text, value || '.0', value || '.00', 'k' || value, 'K' || value]) spelling;
GRANT SELECT ON spellings TO {ROLE};
"""


def row(rng: random.Random, key: int | None, null_share: float) -> str:
    number = rng.randint(0, VALUES)
    values = [
        str(rng.randint(0, VALUES)),
        str(rng.randint(0, VALUES)),
        # The second value is 1 if it is cut to 32 bits.
        str(rng.choice([number] * 9 + [2**32 + 1])),
        f"{number}{rng.choice(['', '.0', '.00'])}",
        rng.choice(["'0'", "'-0'", "'NaN'", "1", "2", "2.5", "3"]),
        *(f"'{rng.choice('kK')}{rng.randint(0, 3)}'" for _ in ["t", "c", "ci"]),
    ]
    values = ["NULL" if rng.random() < null_share else value for value in values]
    return f"({key or 'NULL'}, {', '.join(values)})"


def fill(table: str, rng: random.Random, null_share: float) -> str:
    """Inserts rows whose ids differ."""
    count = rng.choice([IDS] * 6 + [IDS - 1, IDS - 2, IDS - 2, 2])
    rows = [row(rng, key, null_share) for key in rng.sample(range(1, IDS + 1), count)]
    return f"INSERT INTO {table} VALUES {', '.join(rows)}"


def create(table: str, suffix: str = "") -> str:
    return f"CREATE TABLE {table} {COLUMNS} {suffix}"


def honest_tables(rng: random.Random) -> list[str]:
    script = []
    for table in [*KEYED, *WITHOUT_NULLS, "secured", *FORBIDDEN]:
        script += [create(table), f"ALTER TABLE {table} ADD PRIMARY KEY (id)"]
        if table in WITHOUT_NULLS:
            columns = ", ".join(f"ALTER {name} SET NOT NULL" for name in NAMES)
            script += [fill(table, rng, 0), f"ALTER TABLE {table} {columns}"]
        else:
            script.append(fill(table, rng, rng.choice([0, 0.15, 0.15, 0.3])))
    return [
        *script,
        create("empty"),
        "ALTER TABLE empty ADD PRIMARY KEY (id)",
        # The last row has no partner in any table, and only it has a zero or a text that is no number.
        "CREATE TABLE mined (id int PRIMARY KEY, a int NOT NULL, t text NOT NULL)",
        f"""INSERT INTO mined SELECT id, 1 + id % 3, id % 4 FROM generate_series(1, {IDS}) id;
            INSERT INTO mined VALUES (99, 0, 'none')""",
    ]


def false_keys(rng: random.Random) -> list[str]:
    """Tables in which an id repeats although a unique index has it."""
    keyless = ", ".join(row(rng, None, 0.2) for _ in range(2))
    return [
        create("heap"),
        fill("heap", rng, 0.2),
        f"INSERT INTO heap SELECT * FROM heap WHERE id % 2 = 0; INSERT INTO heap VALUES {keyless}",
        create("nullable_key"),
        fill("nullable_key", rng, 0.1),
        f"INSERT INTO nullable_key VALUES {keyless}, {keyless}",
        "ALTER TABLE nullable_key ADD UNIQUE (id)",
        create("partial_key"),
        fill("partial_key", rng, 0),
        "INSERT INTO partial_key SELECT * FROM partial_key WHERE b <= 2",
        "ALTER TABLE partial_key ALTER id SET NOT NULL",
        "CREATE UNIQUE INDEX ON partial_key (id) WHERE b > 2",
        # The runner repeats this table's rows inside the statement's transaction.
        create("deferred_key"),
        fill("deferred_key", rng, 0.1),
        "ALTER TABLE deferred_key ADD PRIMARY KEY (id) DEFERRABLE INITIALLY DEFERRED",
        create("invalid_key", "PARTITION BY RANGE (id)"),
        "CREATE TABLE invalid_key_part PARTITION OF invalid_key DEFAULT",
        "INSERT INTO invalid_key SELECT * FROM partial_key",
        "ALTER TABLE invalid_key ALTER id SET NOT NULL",
        "CREATE UNIQUE INDEX ON ONLY invalid_key (id)",
        create("pair_key"),
        fill("pair_key", rng, 0),
        """INSERT INTO pair_key SELECT id, a + 1, b, big, n, f, t, c, ci FROM pair_key WHERE id < 5;
           ALTER TABLE pair_key ADD PRIMARY KEY (id, a);
           CREATE UNIQUE INDEX ON pair_key (id, (a + 1))""",
    ]


def false_constraints(name: str, rng: random.Random, version: int) -> list[str]:
    """Tables that hold NULLs or repeats although a constraint seems to forbid them."""
    if version >= 180000:
        unchecked = "ALTER TABLE unchecked ADD NOT NULL a NOT VALID"
        parent_alone = "ALTER TABLE parent ADD NOT NULL a NO INHERIT"
    else:
        unchecked = "ALTER TABLE unchecked ADD CHECK (a IS NOT NULL) NOT VALID"
        parent_alone = (
            "ALTER TABLE parent ALTER a SET NOT NULL; ALTER TABLE heir ALTER a DROP NOT NULL"
        )
    return [
        create("unchecked"),
        fill("unchecked", rng, 0.3),
        unchecked,
        "ALTER TABLE unchecked ADD CHECK (b IS NOT NULL) NOT VALID",
        "ALTER TABLE unchecked ADD FOREIGN KEY (b) REFERENCES empty NOT VALID",
        create("parent"),
        "ALTER TABLE parent ADD PRIMARY KEY (id); CREATE TABLE heir () INHERITS (parent)",
        parent_alone,
        fill("parent", rng, 0),
        fill("heir", rng, 0.3),
        "INSERT INTO heir SELECT * FROM ONLY parent WHERE id % 3 = 0",
        create("ranged", "PARTITION BY RANGE (id)"),
        """CREATE TABLE ranged_low PARTITION OF ranged FOR VALUES FROM (0) TO (4);
           CREATE TABLE ranged_high PARTITION OF ranged DEFAULT;
           ALTER TABLE ranged ADD PRIMARY KEY (id)""",
        fill("ranged", rng, 0.15),
        create("listed", "PARTITION BY LIST (a)"),
        """CREATE TABLE listed_low PARTITION OF listed (a NOT NULL) FOR VALUES IN (0, 1, 2);
           CREATE TABLE listed_rest PARTITION OF listed DEFAULT;
           ALTER TABLE listed_low ADD UNIQUE (id, a)""",
        fill("listed", rng, 0.2),
        "INSERT INTO listed SELECT id, NULL, b, big, n, f, t, c, ci FROM listed WHERE id < 3",
        # PostgreSQL does not enforce a foreign table's constraints.
        f"""DO $$ DECLARE file text := current_setting('data_directory') || '/{name}.rows'; BEGIN
            IF EXISTS (SELECT FROM pg_foreign_server) THEN
                EXECUTE format('COPY heap TO %L', file);
                EXECUTE format('CREATE FOREIGN TABLE foreign_table {COLUMNS}
                                SERVER files OPTIONS (filename %L)', file);
                ALTER TABLE foreign_table ALTER a SET NOT NULL;
            ELSE CREATE VIEW foreign_table AS TABLE heap; END IF; END $$""",
    ]


def views_and_rights(name: str, rng: random.Random) -> list[str]:
    nullable = ", ".join(f"y.{column}" for column in NAMES[1:])
    policy = rng.choice(
        [
            f"id <> {HIDDEN_ID}",
            f"id NOT IN (SELECT {HIDDEN_ID} UNION ALL SELECT id FROM strict0 WHERE a = 0)",
            f"id <> {HIDDEN_ID} AND (b > 1 OR a IN (SELECT id FROM keyed0))",
        ]
    )
    return [
        f"""CREATE VIEW outer_view AS SELECT x.id, {nullable}
            FROM strict0 x LEFT JOIN strict1 y ON y.id = x.a AND y.b > 0""",
        "CREATE VIEW union_view AS TABLE strict0 UNION ALL TABLE keyed0",
        "CREATE VIEW owners_view AS TABLE forbidden",
        f"""CREATE VIEW barrier_view WITH (security_barrier) AS
            SELECT * FROM strict2 WHERE id + 0 + 0 <> {HIDDEN_ID}""",
        *(f"CREATE VIEW {view} {body}" for view, body in CLOSED_VIEWS.items()),
        "ALTER TABLE secured ENABLE ROW LEVEL SECURITY",
        f"CREATE POLICY visible ON secured USING ({policy}) WITH CHECK (true)",
        create("target"),
        f"GRANT USAGE ON SCHEMA {name} TO {ROLE}",
        f"GRANT ALL ON ALL TABLES IN SCHEMA {name} TO {ROLE}",
        f"REVOKE ALL ON {', '.join(FORBIDDEN)} FROM {ROLE}",
        f"GRANT SELECT (id, a) ON half_granted TO {ROLE}",
    ]


def script(name: str, seed: int, version: int) -> str:
    """Creates schema `name` and leaves it first in the search path."""
    rng = random.Random(f"schema {seed}")
    statements = [
        f"CREATE SCHEMA {name}",
        f"SET search_path = {name}, public",
        *honest_tables(rng),
        *false_keys(rng),
        *false_constraints(name, rng, version),
        *views_and_rights(name, rng),
    ]
    for table in WRITABLE:
        for key in ["a", "b, a", rng.choice(["n", "t", "c", "big"])]:
            if rng.random() < 0.35:
                statements.append(f"CREATE INDEX ON {table} ({key})")
        if rng.random() < 0.8:
            statements.append(f"ANALYZE {table}")
    return ";\n".join(statements)
