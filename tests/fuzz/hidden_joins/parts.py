"""What every shape is made of: tables, columns, conditions and joins."""

import random
from dataclasses import dataclass, field

from fuzz.hidden_joins import schema

# Pairs of columns that can be compared, other than two integers.
TYPED_PAIRS = [
    *[("big", "a"), ("a", "big"), ("big", "big"), ("n", "n"), ("n", "a"), ("a", "n")],
    *[("f", "f"), ("f", "a"), ("t", "t"), ("c", "c"), ("ci", "ci"), ("ci", "t"), ("t", "ci")],
]


@dataclass
class Alias:
    """An item of a FROM list. All have the integer columns id, a and b."""

    name: str
    # A table or view, which has all of schema.NAMES. It is empty for a subquery.
    table: str = ""


@dataclass
class Block:
    """The FROM and WHERE of one query level."""

    source: str
    aliases: list[Alias]
    conditions: list[str] = field(default_factory=list)

    def sql(self) -> str:
        if not self.conditions:
            return f"FROM {self.source}"
        return f"FROM {self.source} WHERE {' AND '.join(self.conditions)}"


class Parts:
    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.names = 0
        # A generic plan has two parameters. $1 is a number and $2 is NULL.
        self.is_generic = self.chance(0.12)
        # Half of the statements read only tables on which the rewrites are easiest to prove.
        self.misleading_share = rng.choice([0, 0.5])

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def pick(self, *choices: str) -> str:
        return self.rng.choice(choices)

    def name(self) -> str:
        self.names += 1
        return f"x{self.names}"

    def table(self) -> Alias:
        if self.chance(0.004):
            tables = schema.FORBIDDEN
        elif self.chance(self.misleading_share):
            tables = schema.MISLEADING
        else:
            tables = schema.KEYED + schema.WITHOUT_NULLS
        return Alias(self.name(), self.rng.choice(tables))

    def single(self) -> Block:
        alias = self.table()
        return Block(f"{alias.table} {alias.name}", [alias])

    def constant(self) -> str:
        if self.is_generic and self.chance(0.5):
            return self.pick("$1", "$1", "$1", "$1", "$2")
        return str(self.rng.randint(0, schema.VALUES))

    def column(self, aliases: list[Alias]) -> str:
        return f"{self.rng.choice(aliases).name}.{self.pick('id', 'a', 'b')}"

    def value(self, aliases: list[Alias]) -> str:
        """An integer: mostly a column, or else an expression that makes or removes NULLs."""
        column = self.column(aliases)
        if self.chance(0.85):
            return column
        return self.pick(
            f"({column} + 1)",
            f"coalesce({column}, 1)",
            f"nullif({column}, 2)",
            f"({column} % 3)",
            f"(CASE WHEN {column} <> 0 THEN 6 / {column} END)",
            f"(ARRAY[3, 1, 2])[{column}]",
            f"greatest({column}, {self.column(aliases)})",
        )

    def pair(self, left: list[Alias], right: list[Alias]) -> tuple[str, str]:
        """Two values that can be compared, one from each side."""
        first = self.rng.choice(left)
        second = self.rng.choice(right)
        if first.table and second.table and self.chance(0.15):
            first_column, second_column = self.rng.choice(TYPED_PAIRS)
            return f"{first.name}.{first_column}", f"{second.name}.{second_column}"
        return self.value([first]), self.value([second])

    def filter(self, aliases: list[Alias]) -> str:
        """A condition on one of the aliases, which most rows pass."""
        alias = self.rng.choice(aliases)
        if alias.table in schema.HIDING and self.chance(0.5):
            return self.leak(alias)
        value = self.value([alias])
        return self.pick(
            f"{value} <> {self.constant()}",
            f"{value} IS DISTINCT FROM {self.constant()}",
            f"{value} IS NOT NULL",
            f"{value} > 1",
            f"{value} < 5",
            self.narrow_filter([alias]),
        )

    def narrow_filter(self, aliases: list[Alias]) -> str:
        """A condition on one of the aliases, which few rows pass. Some hold for NULLs."""
        alias = self.rng.choice(aliases)
        if alias.table in schema.HIDING and self.chance(0.3):
            return self.leak(alias)
        if alias.table and self.chance(0.12):
            typed = self.pick("t LIKE 'k%'", "c = 'K1'", "ci = 'K2'", "n = 1.0", "f = 0", "big = 1")
            return f"{alias.name}.{typed}"
        value = self.value([alias])
        if self.chance(0.2):
            return self.pick(
                f"{value} IS NULL",
                f"coalesce({value}, 0) = 0",
                f"({value} > 1) IS NOT TRUE",
                f"{value} === {self.constant()}",
                f"{value} IN (1, NULL)",
            )
        return self.pick(
            f"{value} = {self.constant()}",
            f"{value} = {self.constant()}",
            f"{value} IN ({self.constant()}, {self.constant()})",
            f"{value} BETWEEN 2 AND 3",
            f"{value} > {self.constant()}",
        )

    def leak(self, alias: Alias) -> str:
        """A condition that fails if it meets a row which the user may not see."""
        return self.pick(
            f"peek({alias.name}.id) > 1", f"12 / ({alias.name}.id - {schema.HIDDEN_ID}) > 0"
        )

    def link(self, left: list[Alias], right: list[Alias]) -> str:
        """A join's condition."""
        if self.chance(0.06):
            operator = self.pick("<", "<>", "===", "=?", "IS NOT DISTINCT FROM")
            return f"{self.value(left)} {operator} {self.value(right)}"
        if self.chance(0.5):
            first, second = self.rng.sample([self.rng.choice(left), self.rng.choice(right)], 2)
            return f"{first.name}.id = {second.name}.{self.pick('a', 'b', 'id')}"
        return " = ".join(self.pair(left, right))

    def join(self, left: Block, right: Block, kind: str = "", condition: str = "") -> Block:
        kind = kind or self.pick(*["JOIN"] * 10, *["LEFT JOIN"] * 7, "RIGHT JOIN", "FULL JOIN")
        if not condition and kind == "FULL JOIN":
            # PostgreSQL runs a full join only on a condition that it can hash or merge.
            condition = f"{self.column(left.aliases)} = {self.column(right.aliases)}"
        aliases = left.aliases + right.aliases
        condition = condition or self.link(left.aliases, right.aliases)
        if kind != "FULL JOIN" and self.chance(0.12):
            condition += f" AND {self.filter(aliases)}"
        source = f"({left.source} {kind} {right.source} ON {condition})"
        return Block(source, aliases, left.conditions + right.conditions)

    def tables(self, count: int, kind: str = "") -> Block:
        """A join of this many tables."""
        if count == 1:
            return self.single()
        on_the_right = self.rng.choice([1, 1, 1, count - 1])
        return self.join(self.tables(count - on_the_right, kind), self.tables(on_the_right), kind)

    def small_block(self) -> Block:
        block = self.tables(self.rng.choice([1, 1, 1, 2]))
        if self.chance(0.35):
            block.conditions.append(self.filter(block.aliases))
        if self.chance(0.015):
            block.conditions.append(self.pick("random() < 2", "false", "now() IS NOT NULL"))
        return block
