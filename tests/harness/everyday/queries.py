"""The generator. A seed fixes the query."""

import random
from dataclasses import dataclass, field

from harness.everyday.schema import DAYS, KEYS, ROWS, Key

# Joins stop multiplying rows once the result would pass this.
MAX_ROWS = 400_000
ROOTS = ["person", "product", "orders", "orders", "line", "team", "org", "vendor", "payment"]


@dataclass
class Query:
    sql: str
    tables: int
    # It has a filter that PostgreSQL can only guess at.
    has_guess: bool
    # What a session must run first.
    setup: str = ""


@dataclass
class Alias:
    name: str
    table: str
    is_nullable: bool = False
    used: set[Key] = field(default_factory=set)


@dataclass
class Block:
    """A FROM clause with its WHERE conditions."""

    aliases: list[Alias]
    source: str
    rows: float
    conditions: list[str] = field(default_factory=list)
    # Columns to read, since PostgreSQL removes a LEFT JOIN that nobody reads.
    shown: list[str] = field(default_factory=list)

    def body(self) -> str:
        return f"FROM {self.source} WHERE {' AND '.join(self.conditions) or 'true'}"


@dataclass
class Step:
    """A way from an alias to a new table, along a key or against it."""

    origin: Alias
    key: Key
    fans_out: bool

    @property
    def table(self) -> str:
        return self.key.child if self.fans_out else self.key.parent

    @property
    def growth(self) -> float:
        return ROWS[self.key.child] / ROWS[self.key.parent] * self.key.skew if self.fans_out else 1

    @property
    def origin_column(self) -> str:
        return f"{self.origin.name}.{'id' if self.fans_out else f'{self.key.parent}_id'}"

    def column(self, alias: Alias) -> str:
        return f"{alias.name}.{f'{self.key.parent}_id' if self.fans_out else 'id'}"


class Generator:
    def __init__(self, seed: int, max_tables: int) -> None:
        self.rng = random.Random(f"everyday {seed}")
        self.size = min(max_tables, self.rng.randint(3, self.rng.choice([5, 8, 10, 14, 20])))
        self.may_guess = self.rng.random() < 0.4
        self.has_guess = False
        self.tables = 0
        self.ctes: list[str] = []

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def block(self, table: str) -> Block:
        self.tables += 1
        alias = Alias(f"{table[0]}{self.tables}", table)
        return Block([alias], f"{table} {alias.name}", ROWS[table], shown=[f"{alias.name}.name"])

    def plain_filter(self, alias: Alias) -> tuple[str, float]:
        """A condition that the statistics cover, and the share of rows that it keeps."""
        rng, t, rows = self.rng, alias.name, ROWS[alias.table]
        day, grade, count = rng.randrange(DAYS), rng.randint(5, 90), rng.randint(2, 60)
        choices = [
            (f"{t}.grade = {rng.randrange(1, min(rows, 100))}", 0.01),
            (f"{t}.grade < {grade}", grade / 100),
            (f"{t}.active", 0.9),
            (f"{t}.day BETWEEN {day} AND {day + count}", count / DAYS),
            (f"{t}.id <= {count}", min(1, count / rows)),
            (f"{t}.name = '{alias.table} {rng.randint(1, rows)}'", 1 / rows),
        ]
        for key in KEYS:
            if key.child == alias.table:
                parents = ROWS[key.parent]
                choices.append((f"{t}.{key.parent}_id = {rng.randint(1, parents)}", 1 / parents))
        return rng.choice(choices)

    def guessed_filter(self, alias: Alias) -> tuple[str, float]:
        rng, t = self.rng, alias.name
        self.has_guess = True
        return rng.choice(
            [
                (f"lower({t}.active::text) = 'true'", 0.9),
                (f"{t}.traits ->> 'tier' = '{rng.randrange(4)}'", 0.6),
                (f"coalesce({t}.grade, 0) / {rng.choice([10, 50, 90])} = 0", 0.9),
                (f"{t}.id % {rng.choice([2, 10, 1000])} = 1", 0.5),
                (f"{t}.day + {t}.grade > {rng.choice([100, 1000, 1080])}", 0.9),
                (f"upper({t}.name) LIKE '%{rng.randint(1, 99)}%'", 0.3),
                (f"{t}.grade < 10 AND {t}.id % 100 < 10", 0.1),
            ]
        )

    def restrict(self, block: Block, alias: Alias) -> None:
        is_guessed = self.may_guess and self.chance(0.5)
        condition, kept = (self.guessed_filter if is_guessed else self.plain_filter)(alias)
        block.conditions.append(condition)
        block.rows = max(1, block.rows * kept)

    def step(self, block: Block, from_nullable: bool, multiplies: bool) -> Step | None:
        steps = [
            Step(alias, key, fans_out)
            for alias in block.aliases
            if from_nullable or not alias.is_nullable
            for key in KEYS
            for fans_out in (False, True)
            if key not in alias.used and alias.table == (key.parent if fans_out else key.child)
        ]
        steps = [s for s in steps if not multiplies or block.rows * s.growth <= MAX_ROWS]
        if not steps:
            return None
        [step] = self.rng.choices(steps, [1 if step.fans_out else 2 for step in steps])
        step.origin.used.add(step.key)
        return step

    def sub_join(self, step: Step, size: int) -> Block:
        """Inner joins that begin with the step's table."""
        inner = self.block(step.table)
        inner.aliases[0].used.add(step.key)
        for _ in range(size - 1):
            self.join(inner, "JOIN")
        if self.chance(0.6):
            self.restrict(inner, self.rng.choice(inner.aliases))
        return inner

    def join(self, block: Block, kind: str, size: int = 1) -> None:
        is_left = kind == "LEFT JOIN"
        step = self.step(block, from_nullable=is_left, multiplies=True)
        if not step:
            return
        inner = self.sub_join(step, size) if is_left else self.block(step.table)
        first = inner.aliases[0]
        first.used.add(step.key)
        on = " AND ".join([f"{step.column(first)} = {step.origin_column}", *inner.conditions])
        source = f"({inner.source})" if len(inner.aliases) > 1 else inner.source
        block.source += f" {kind} {source} ON {on}"
        block.rows *= max(1, step.growth * inner.rows / ROWS[step.table])
        block.shown += inner.shown
        block.aliases += inner.aliases
        for alias in inner.aliases:
            alias.is_nullable = is_left
        if not is_left and self.chance(0.2):
            self.restrict(block, first)
        elif is_left and self.may_guess and self.chance(0.1):
            self.has_guess = True
            block.conditions.append(f"{first.name}.name IS NULL")

    def sublink(self, block: Block, size: int) -> None:
        step = self.step(block, from_nullable=False, multiplies=False)
        if not step:
            return
        inner = self.sub_join(step, size)
        column = step.column(inner.aliases[0])
        exists = f"EXISTS (SELECT {inner.body()} AND {column} = {step.origin_column})"
        member = f"{step.origin_column} IN (SELECT {column} {inner.body()})"
        block.conditions.append(self.rng.choice([exists, exists, f"NOT {exists}", member]))

    def derived_table(self, block: Block, size: int) -> None:
        """Joins a CTE, a UNION ALL or a LATERAL subquery."""
        step = self.step(block, from_nullable=False, multiplies=True)
        if not step:
            return
        inner = self.sub_join(step, size)
        first, name = inner.aliases[0], f"x{self.tables}"
        key = step.column(first)
        on = f"ON {name}.key = {step.origin_column}"
        kind = self.rng.choice(["JOIN", "LEFT JOIN"])
        form = self.rng.choice(["cte", "union", "lateral"])
        if form == "cte":
            fence = self.rng.choice(["", "MATERIALIZED "])
            select = (
                f"SELECT {key} AS key, max({first.name}.name) AS name {inner.body()} GROUP BY 1"
            )
            self.ctes.append(f"{name} AS {fence}({select})")
            block.source += f" {kind} {name} {on}"
        elif form == "union":
            select = f"SELECT {key} AS key, {first.name}.name {inner.body()} AND {first.name}.grade"
            block.source += f" {kind} ({select} < 20 UNION ALL {select} > 70) {name} {on}"
            block.rows *= max(1, step.growth * inner.rows / ROWS[step.table])
        else:
            select = f"SELECT {first.name}.name {inner.body()} AND {key} = {step.origin_column}"
            latest = f"ORDER BY {first.name}.id DESC LIMIT 1"
            block.source += f" {kind} LATERAL ({select} {latest}) {name} ON true"
        block.shown.append(f"{name}.name")

    def query(self) -> Query:
        rng = self.rng
        block = self.block(rng.choice(ROOTS))
        root = block.aliases[0]
        if self.chance(0.2):
            block.conditions.append(f"{root.name}.id = {rng.randint(1, ROWS[root.table])}")
            block.rows = 1
        elif self.chance(0.6):
            self.restrict(block, root)

        for _ in range(3 * self.size):
            if self.tables >= self.size:
                break
            size = min(self.size - self.tables, rng.choice([1, 1, 2, 3, 4]))
            form = rng.choices(["inner", "left", "sublink", "derived"], [60, 18, 15, 7])[0]
            if form == "inner":
                self.join(block, "JOIN")
            elif form == "left":
                self.join(block, "LEFT JOIN", size)
            elif form == "sublink":
                self.sublink(block, size)
            else:
                self.derived_table(block, size)

        return self.finish(block)

    def finish(self, block: Block) -> Query:
        rng = self.rng
        inner = [alias for alias in block.aliases if not alias.is_nullable]
        if not block.conditions:
            self.restrict(block, rng.choice(inner))
        ctes = f"WITH {', '.join(self.ctes)} " if self.ctes else ""
        return Query(ctes + self.select(block, rng.choice(inner)), self.tables, self.has_guess)

    def select(self, block: Block, key: Alias) -> str:
        root, label = block.aliases[0].name, f"concat({', '.join(block.shown)})"
        rows = f"SELECT {root}.id, {label} {block.body()}"
        return self.rng.choice(
            [
                rows,
                f"SELECT count(*), max({label}) {block.body()}",
                f"SELECT {key.name}.id, count(*), max({label}) {block.body()} GROUP BY 1",
                f"{rows} ORDER BY {self.rng.choice([root, key.name])}.id DESC LIMIT 20",
                f"{rows} ORDER BY {root}.{self.rng.choice(['day', 'id'])} LIMIT 50",
            ]
        )


def query(seed: int, max_tables: int = 20) -> Query:
    return Generator(seed, max_tables).query()
