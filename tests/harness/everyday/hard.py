"""Everyday queries with one more part that PostgreSQL cannot estimate: a view on views, a function's
rows, a generic plan's parameters, or a table that has changed since ANALYZE."""

from harness.everyday.queries import Alias, Block, Generator, Query
from harness.everyday.schema import KEYS, ROWS

# Each view and changed table has a `key` into the table that is named here, and a `name`.
VIEWS = {
    "latest_order": "person",
    "latest_paid_order": "person",
    "person_tag": "person",
    "product_rank": "product",
    "product_mention": "product",
    "team_summary": "team",
    "org_summary": "org",
    "order_word": "orders",
}
CHANGED = {
    f"{change}_{table}": table
    for change in ["grown", "bare"]
    for table in ["person", "orders", "product"]
}

SCRIPT = """
CREATE VIEW latest_order AS SELECT person_id AS key, id, name, grade FROM (
    SELECT *, row_number() OVER (PARTITION BY person_id ORDER BY day DESC, id) AS n
    FROM orders WHERE grade < 10) o WHERE n = 1;
CREATE VIEW latest_paid_order AS SELECT o.key, o.name || p.name AS name, p.grade
    FROM latest_order o JOIN payment p ON p.orders_id = o.id;
CREATE VIEW person_tag AS SELECT p.id AS key, unnest(ARRAY[c.name, t.name]) AS name, p.grade
    FROM person p JOIN city c ON c.id = p.city_id JOIN team t ON t.id = p.team_id;
CREATE VIEW product_score AS SELECT product_id AS key, avg(grade) AS score FROM review GROUP BY 1 HAVING count(*) > 1;
CREATE VIEW product_rank AS SELECT * FROM (
    SELECT s.key, p.name, p.grade, rank() OVER (PARTITION BY p.category_id ORDER BY s.score, p.id) AS place
    FROM product_score s JOIN product p ON p.id = s.key) r WHERE place % 2 = 1;
CREATE VIEW product_mention AS SELECT key, name, grade FROM product_rank
    UNION SELECT product_id, name, grade FROM stock WHERE day < 50;
CREATE VIEW team_summary AS SELECT p.team_id AS key, max(o.name) AS name, min(o.grade) AS grade
    FROM person p JOIN latest_order o ON o.key = p.id GROUP BY 1;
CREATE VIEW org_summary AS SELECT DISTINCT ON (t.org_id) t.org_id AS key, s.name, s.grade
    FROM team t JOIN team_summary s ON s.key = t.id ORDER BY t.org_id, t.id;
CREATE VIEW order_word AS SELECT o.id AS key, word AS name, o.grade
    FROM orders o, regexp_split_to_table(o.name, ' ') word WHERE o.day < 20;
""" + "".join(
    f"""CREATE TABLE {name} WITH (autovacuum_enabled = off) AS
            SELECT id AS key, name, grade FROM {table} WHERE id <= 50;
        CREATE INDEX ON {name} (grade); {f"ANALYZE {name};" * name.startswith("grown")}
        INSERT INTO {name} SELECT id, name, 100 + id % 3 FROM {table} WHERE id % 4 = 0;"""
    for name, table in CHANGED.items()
)


class HardGenerator(Generator):
    def __init__(self, seed: int) -> None:
        super().__init__(-1 - seed, max_tables=8)
        self.name = f"hard{seed}"

    def attach(self, block: Block, alias: Alias, source: str, condition: str) -> None:
        self.tables += 1
        name, kind = f"h{self.tables}", self.rng.choice(["JOIN", "JOIN", "LEFT JOIN"])
        block.source += f" {kind} {source.replace('#', name)} ON {name}.key = {alias.name}.id"
        block.source += f" AND {condition.replace('#', name)}"
        block.shown.append(f"{name}.name")

    def attach_any(self, block: Block, relations: dict[str, str], conditions: list[str]) -> bool:
        pairs = [
            (own, name)
            for own in block.aliases
            for name in relations
            if relations[name] == own.table
        ]
        for alias, name in self.rng.sample(pairs, min(len(pairs), self.rng.randint(1, 2))):
            self.attach(block, alias, f"{name} #", self.rng.choice(conditions))
        return bool(pairs)

    def attach_function(self, block: Block) -> None:
        alias, count = self.rng.choice(block.aliases), self.rng.choice([3, 300, 5000])
        keys = f"(SELECT array_agg(g * 3) FROM generate_series(1, {count}) g)"
        call = self.rng.choice([f"unnest({keys})", f"generate_series(1, cardinality({keys}))"])
        self.attach(block, alias, f"{call} WITH ORDINALITY # (key, name)", "true")

    def prepare(self, block: Block) -> Query:
        rng, alias = self.rng, self.rng.choice(block.aliases)
        keyed = [
            f"{own.name}.{key.parent}_id"
            for own in block.aliases
            for key in KEYS
            if key.child == own.table
        ]
        block.conditions.append(f"($1 IS NULL OR {alias.name}.grade = $1)")
        block.conditions.append(
            rng.choice(
                [f"{column} = $2" for column in keyed]
                + [f"{alias.name}.day > $2", f"{alias.name}.id IN (SELECT unnest($3))"]
            )
        )
        query = super().finish(block)
        keys = ",".join(map(str, range(1, min(ROWS[alias.table], rng.choice([5, 2000])))))
        values = f"{rng.choice(['NULL', 7])}, {rng.choice([1, 1, 7, 990])}, '{{{keys}}}'"
        setup = f"SET plan_cache_mode = force_generic_plan; PREPARE {self.name}(int, int, int[]) AS {query.sql}"
        return Query(f"EXECUTE {self.name}({values})", query.tables, True, setup)

    def finish(self, block: Block) -> Query:
        self.has_guess = True
        kind = self.rng.choice(["view", "function", "generic", "changed"])
        if kind == "generic":
            return self.prepare(block)
        is_attached = (
            kind == "view" and self.attach_any(block, VIEWS, ["true", "#.grade < 5"])
        ) or (kind == "changed" and self.attach_any(block, CHANGED, ["true", "#.grade = 101"]))
        if not is_attached:
            self.attach_function(block)
        return super().finish(block)


def query(seed: int) -> Query:
    return HardGenerator(seed).query()
