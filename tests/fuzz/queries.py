"""Random statements over fuzz.schema, whose results do not depend on the plan."""

import random
from dataclasses import dataclass

from fuzz.schema import FUNCTIONS, KEYS, PARTITIONED, RELATIONS

JOINS = ["JOIN"] * 9 + ["LEFT JOIN"] * 8 + ["RIGHT JOIN"] * 2 + ["FULL JOIN"]
# Joins that multiply rows. More would make results too large to compare.
MAX_FAN_OUTS = 3


@dataclass
class Statement:
    sql: str
    tables: int
    writes: bool
    # It has the parameter $1, and runs as a generic plan.
    is_generic: bool
    # It runs long enough to get automatic trials, and is repeated.
    is_repeated: bool

    @property
    def has_users_aggregate(self) -> bool:
        return "_sum(" in self.sql


@dataclass
class Source:
    """A FROM item, and the aliases that it makes visible."""

    sql: str
    aliases: list[str]


class Generator:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(f"query {seed}")
        self.aliases = 0
        self.fan_outs = 0
        self.relations = PARTITIONED if self.chance(0.08) else RELATIONS

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def may_fan_out(self, share: float) -> bool:
        allowed = self.fan_outs < MAX_FAN_OUTS and self.chance(share)
        self.fan_outs += allowed
        return allowed

    def column(self, aliases: list[str]) -> str:
        names = ["id"] * 6 + ["a"] if self.relations is PARTITIONED else ["id", "a", "b"]
        return f"{self.rng.choice(aliases)}.{self.rng.choice(names)}"

    def statement(self) -> Statement:
        rng = self.rng
        tables = rng.randint(2, rng.choice([4, 6, 6, 8, 8, 10, 12, 16, 24, 40]))
        sizes = [rng.randint(1, 3) for _ in range(rng.choice([0, 0, 1, 1, 2, 3]))]
        sizes = sizes if sum(sizes) < tables else []
        source = self.tree(tables - sum(sizes), [])
        conditions = [self.sublink(size, source.aliases) for size in sizes]
        conditions += [self.filter(source.aliases) for _ in range(rng.choice([0, 0, 1, 2]))]
        writes, is_repeated = self.chance(0.15), self.chance(0.04)
        is_generic = self.chance(0.4 if writes else 0.1)
        conditions.append(
            f"{self.column(source.aliases)} IS DISTINCT FROM $1" if is_generic else "true"
        )
        where = " AND ".join(conditions + ["(SELECT rests())"] * is_repeated)
        value = "$1" if is_generic else "3"
        sql = self.modification(source, where, value) if writes else self.select(source, where)
        return Statement(sql, tables, writes, is_generic, is_repeated)

    def select(self, source: Source, where: str) -> str:
        columns = [self.column([alias]) for alias in source.aliases if self.chance(0.85)]
        columns = columns or [self.column(source.aliases)]
        self.rng.shuffle(columns)
        shown, body = ", ".join(columns), f"FROM {source.sql} WHERE {where}"
        return self.rng.choice(
            [f"SELECT {shown} {body}"] * 5
            + [
                f"SELECT {shown} {body} ORDER BY {shown} LIMIT 5",
                f"SELECT {columns[0]}, count(*), sum({columns[-1]}) {body} GROUP BY 1",
                f"SELECT {self.rng.choice(['honest_sum', 'lying_sum'])}({columns[0]}) {body}",
                f"WITH kept AS MATERIALIZED (SELECT DISTINCT {shown} {body}) TABLE kept",
            ]
        )

    def modification(self, source: Source, where: str, value: str) -> str:
        key, other = self.column(source.aliases), self.column(source.aliases)
        grouped = f"""SELECT {key} AS key, min({other}) AS low, max({other}) + 1 AS high
                      FROM {source.sql} WHERE {where} GROUP BY 1"""
        # A plan for the value folds the CASE, and a generic plan does not.
        returned = f"RETURNING target.id, CASE WHEN {value} = 2 THEN s.low END, s.high, s.low"
        return self.rng.choice(
            [
                f"UPDATE target SET a = target.a + 1 FROM {source.sql} WHERE target.id = {key} AND {where}",
                f"UPDATE target SET b = s.high FROM ({grouped}) s WHERE target.id = s.key {returned}",
                f"DELETE FROM target USING ({grouped}) s WHERE target.a = s.key {returned}",
                f"""WITH s AS ({grouped}), gone AS (DELETE FROM target USING s WHERE target.a = s.key {returned})
                    INSERT INTO target SELECT id, high, low FROM gone""",
                f"DELETE FROM target USING {source.sql} WHERE target.b = {key} AND {where}",
                f"""MERGE INTO target USING {source.sql} ON target.a = {key} AND {where}
                    WHEN NOT MATCHED THEN INSERT VALUES (0, {key}, {self.column(source.aliases)})""",
                f"""MERGE INTO target USING (SELECT DISTINCT {key} AS key FROM {source.sql} WHERE {where}) s
                    ON target.id = s.key WHEN MATCHED THEN UPDATE SET b = 0""",
            ]
        )

    def filter(self, aliases: list[str]) -> str:
        x, y, number = self.column(aliases), self.column(aliases), self.rng.randint(1, KEYS)
        return self.rng.choice(
            [
                f"{x} = {number}",
                f"{x} <> {number}",
                f"{x} % 3 <> {number % 3}",
                f"{x}::text LIKE '%{number}'",
                f"({x} IS NULL OR {x} <> {number})",
                f"coalesce({x}, 1) <= coalesce({y}, 9) + 2",
                f"({x} > 2 OR {y} < 7 OR {self.column(aliases)} IS NULL)",
                "current_setting('port') <> ''",
                f"{self.rng.choice([*FUNCTIONS, 'inlined'])}({x}) <> {number}",
            ]
        )

    def sublink(self, size: int, outer: list[str]) -> str:
        inner = self.tree(size, [])
        x, y = self.column(outer), self.column(inner.aliases)
        more = self.rng.choice(["", "", f" AND {self.filter([*inner.aliases, *outer])}"])
        return self.rng.choice(
            [
                f"EXISTS (SELECT FROM {inner.sql} WHERE {y} = {x}{more})",
                f"NOT EXISTS (SELECT FROM {inner.sql} WHERE {y} = {x} AND {y} < 4{more})",
                f"{x} IN (SELECT {y} FROM {inner.sql})",
                f"{x} IN (SELECT {y} FROM {inner.sql} WHERE true{more})",
                f"{x} NOT IN (SELECT {y} FROM {inner.sql} WHERE {y} < 3)",
                f"({x} > 4 OR EXISTS (SELECT FROM {inner.sql} WHERE {y} = {x}))",
            ]
        )

    def tree(self, size: int, lateral: list[str]) -> Source:
        """A join of `size` relations, which may read the aliases in `lateral`."""
        if size == 1:
            return self.leaf(lateral)
        if self.chance(0.05):
            return self.subquery(self.tree(size, lateral), is_lateral=bool(lateral))
        right_size = 1 if self.chance(0.8) else self.rng.randint(1, size - 1)
        kind = self.rng.choice(JOINS)
        left = self.tree(size - right_size, lateral)
        may_read_left = kind in ("JOIN", "LEFT JOIN")
        if right_size == 1 and may_read_left and self.chance(0.05):
            right, key = self.named("skewed"), self.column(left.aliases)
            sql = f"({left.sql} {kind} {right.sql} ON {key} = {right.aliases[0]}.a)"
            return Source(sql, left.aliases + right.aliases)
        right = self.tree(right_size, lateral + left.aliases if may_read_left else lateral)
        condition = self.condition(left.aliases, right.aliases, kind)
        return Source(
            f"({left.sql} {kind} {right.sql} ON {condition})", left.aliases + right.aliases
        )

    def condition(self, left: list[str], right: list[str], kind: str) -> str:
        x = self.column(left[-2:] if self.chance(0.4) else left)
        key = self.column(right) if self.may_fan_out(0.15) else f"{right[0]}.id"
        equalities = [f"{x} = {key}"] * 12 + [
            f"coalesce({x}, 1) = {key}",
            f"{x} = coalesce({key}, 2)",
            f"({x} + {self.column(left)}) % {KEYS} + 1 = {key}",
            f"{x} = {key} AND {self.filter(left + right)}",
            f"{x} = {key} AND {self.filter(left)}",
        ]
        if kind == "FULL JOIN":
            return self.rng.choice(equalities)
        if self.may_fan_out(0.05):
            return self.rng.choice(["true", f"{x} < {key}", f"({x} = {key} OR {x} IS NULL)"])
        others = [f"{x} IS NOT DISTINCT FROM {key}"] + ["false"] * (kind != "JOIN")
        return self.rng.choice(equalities * 2 + others)

    def named(self, sql: str) -> Source:
        self.aliases += 1
        return Source(f"{sql} t{self.aliases}(id, a, b)", [f"t{self.aliases}"])

    def subquery(self, inner: Source, is_lateral: bool) -> Source:
        """Constants and non-strict expressions become placeholders under an outer join."""
        a = self.rng.choice(
            ["3", f"coalesce({self.column(inner.aliases)}, 4)", self.column(inner.aliases)]
        )
        fence = " OFFSET 0" if self.chance(0.2) else ""
        select = f"SELECT {inner.aliases[0]}.id, {a}, {self.column(inner.aliases)} FROM {inner.sql}"
        return self.named(f"{'LATERAL ' * is_lateral}({select}{fence})")

    def leaf(self, lateral: list[str]) -> Source:
        table, other = self.rng.choice(self.relations), self.rng.choice(self.relations)
        if lateral and self.chance(0.12):
            x, y = self.column(lateral), self.column(lateral)
            choices = [
                f"SELECT * FROM {table} WHERE a <> {x}",
                f"SELECT id, {x}, coalesce({y}, b) FROM {table}",
                f"SELECT * FROM {table} WHERE id <> {x} ORDER BY id LIMIT 7",
                f"SELECT n, {y}, n FROM generate_series(coalesce({x}, 0) % 2, {KEYS}) n",
                f"SELECT id, {x}, b FROM {table} WHERE id < 4 UNION ALL SELECT * FROM {other} WHERE id >= 4",
                f"SELECT {x}, {y}, 1",
            ]
            return self.named(f"LATERAL ({self.rng.choice(choices)})")
        if self.chance(0.08):
            return self.subquery(self.named(table), is_lateral=False)
        unusual = [
            "empty",
            f"(SELECT * FROM {table} WHERE false)",
            "(VALUES (1, 2, 3), (2, NULL, 1), (4, 4, 4), (5, 1, 8), (7, 7, 2))",
            f"(SELECT id, max(a), min(b) FROM {table} GROUP BY id)",
        ] + [
            f"(SELECT * FROM {table} WHERE id < 5 UNION ALL SELECT * FROM {other} WHERE id >= 5)"
        ] * 3
        return self.named(self.rng.choice(unusual) if self.chance(0.1) else table)
