"""The four shapes and their near misses. No result depends on the plan.

Every query here returns three integers that are named id, a and b, so any can stand in another.
Where equal values are spelled differently, the plan chooses the spelling that stands for a group.
So such a value is compared, and is never returned.
"""

import random

from fuzz.hidden_joins import schema
from fuzz.hidden_joins.parts import Alias, Block, Parts


def outputs(first: str, second: str, third: str) -> str:
    return f"{first} AS id, {second} AS a, {third} AS b"


class Shapes(Parts):
    def __init__(self, rng: random.Random) -> None:
        super().__init__(rng)
        # How many more shapes may go inside the subqueries of others.
        self.spare_shapes = rng.choice([0, 0, 0, 1, 1, 2])
        # The WITH list at the top of the statement.
        self.ctes: list[str] = []

    def add_shape(self, block: Block) -> Block:
        """Adds one of the three shapes that are made in FROM and WHERE."""
        add = self.rng.choice([self.add_not_in, self.add_or, self.add_closed_subquery])
        return add(block)

    def inner_block(self) -> Block:
        """The FROM and WHERE of a subquery, which may have a shape of its own."""
        if self.spare_shapes == 0 or self.chance(0.4):
            return self.small_block()
        self.spare_shapes -= 1
        if self.chance(0.25):
            return self.subquery(self.distinct_query())
        return self.add_shape(self.single())

    def subquery(self, query: str) -> Block:
        """An uncorrelated query as an item of FROM, written in place or as a CTE."""
        alias = Alias(self.name())
        if self.chance(0.8):
            return Block(f"({query}) {alias.name}", [alias])
        cte = self.name()
        materialized = self.pick("", "", "NOT MATERIALIZED", "MATERIALIZED")
        self.ctes.append(f"{cte} AS {materialized} ({query})")
        return Block(f"{cte} {alias.name}", [alias])

    def three_values(self, aliases: list[Alias]) -> str:
        return outputs(f"{aliases[0].name}.id", self.value(aliases), self.value(aliases[-1:]))

    # NOT IN

    def membership(self, outer: list[Alias]) -> tuple[str, str]:
        """The two sides of an IN: a value or a row, and a subquery that is as wide."""
        inner = self.inner_block()
        width = self.rng.choice([1, 1, 1, 1, 2, 2, 3])
        pairs = [self.pair(outer, inner.aliases) for _ in range(width)]
        tested = [left for left, _ in pairs]
        selected = [right for _, right in pairs]
        if self.chance(0.03):
            tested[0], selected[0] = self.pick("2", "NULL::int"), self.column(inner.aliases)
        elif self.chance(0.03):
            tested[0] = self.column(outer)
            selected[0] = self.pick("2", "NULL::int", self.column(outer))
        if self.chance(0.45):
            inner.conditions.append(self.narrow_filter(inner.aliases))
        if self.chance(0.15):
            inner.conditions.append(f"{self.rng.choice(selected)} IS NOT NULL")
        if self.chance(0.3):
            inner.conditions.append(self.link(outer, inner.aliases))
        elif self.chance(0.05):
            inner.conditions.append(self.filter(outer))
        if self.chance(0.2):
            return self.column(outer), self.odd_list(inner)
        distinct = self.pick("", "", "", "", "", "DISTINCT ")
        # DISTINCT would choose a spelling, which a comparison with text could tell apart.
        if any(value.endswith(".ci") for value in selected):
            distinct = ""
        return f"({', '.join(tested)})", f"SELECT {distinct}{', '.join(selected)} {inner.sql()}"

    def odd_list(self, inner: Block) -> str:
        """A subquery of one integer column, which may have NULLs or rows that its tables lack."""
        column = self.column(inner.aliases)
        rest = inner.sql()
        other = self.single()
        operation = self.pick("UNION", "UNION ALL", "INTERSECT", "EXCEPT")
        return self.pick(
            f"SELECT max({column}) {rest}",
            f"SELECT {column} {rest} GROUP BY 1 HAVING count(*) > 1",
            f"SELECT {column} {rest} GROUP BY ROLLUP (1)",
            f"SELECT {column} {rest} ORDER BY 1 {self.pick('LIMIT 2', 'OFFSET 2', 'LIMIT 0')}",
            f"SELECT lag({column}) OVER (ORDER BY {column}) {rest}",
            f"SELECT unnest(ARRAY[{column}, {self.pick('1', 'NULL')}]) {rest}",
            f"SELECT generate_series(4, {column}) {rest}",
            f"SELECT {column} {rest} {operation} SELECT {self.column(other.aliases)} {other.sql()}",
            f"SELECT (SELECT {column} WHERE {column} > 1) {rest}",
            f"WITH listed_values AS (SELECT {column} {rest}) TABLE listed_values",
            f"VALUES (1), ({self.pick('2', 'NULL')})",
        )

    def not_in(self, outer: list[Alias]) -> str:
        tested, query = self.membership(outer)
        if self.chance(0.08):
            return self.pick(
                f"{tested} = ALL ({query})",
                f"{tested} <> ANY ({query})",
                f"NOT ({tested} <> ALL ({query}))",
                f"NOT ({tested} < ANY ({query}))",
                f"{tested} >= ALL ({query})",
            )
        if self.chance(0.05):
            inner = self.small_block()
            operator = self.pick("=?", "===")
            query = f"SELECT {self.column(inner.aliases)} {inner.sql()}"
            return f"NOT ({self.column(outer)} {operator} ANY ({query}))"
        return self.pick(
            f"{tested} NOT IN ({query})",
            f"{tested} NOT IN ({query})",
            f"{tested} <> ALL ({query})",
            f"NOT ({tested} = ANY ({query}))",
        )

    def buried(self, condition: str, aliases: list[Alias]) -> str:
        """Mostly the condition itself, or else an expression that can tell its NULL from false."""
        if self.chance(0.85):
            return condition
        return self.pick(
            f"NOT ({condition})",
            f"({condition}) IS NULL",
            f"({condition}) IS NOT FALSE",
            f"({condition}) IS NOT TRUE",
            f"coalesce({condition}, true)",
            f"({condition} OR {self.narrow_filter(aliases)})",
            f"NOT ({condition} AND {self.filter(aliases)})",
            f"CASE WHEN {self.filter(aliases)} THEN {condition} ELSE true END",
        )

    def add_not_in(self, block: Block) -> Block:
        if self.chance(0.15):
            other = self.single()
            sides = self.rng.choice([block.aliases, other.aliases, block.aliases + other.aliases])
            condition = f"{self.link(block.aliases, other.aliases)} AND {self.not_in(sides)}"
            return self.join(block, other, self.pick("JOIN", "LEFT JOIN", "RIGHT JOIN"), condition)
        block.conditions.append(self.buried(self.not_in(block.aliases), block.aliases))
        return block

    # OR

    def sublink(self, outer: list[Alias]) -> str:
        negation = self.pick("", "", "", "", "", "NOT ")
        if self.chance(0.55):
            tested, query = self.membership(outer)
            return f"{tested} {negation}IN ({query})"
        inner = self.inner_block()
        for _ in range(self.rng.choice([0, 1, 1, 1, 1, 1, 1, 2])):
            inner.conditions.append(self.link(outer, inner.aliases))
        if self.chance(0.5):
            inner.conditions.append(self.narrow_filter(inner.aliases))
        if self.chance(0.15):
            ending = self.pick(
                "LIMIT 1", "LIMIT 0", "OFFSET 1", "HAVING count(*) = 0", "GROUP BY ()"
            )
            return f"{negation}EXISTS (SELECT 1 {inner.sql()} {ending})"
        selected = self.pick("1", "1", "1", "1", "1", "1", "count(*)", "generate_series(1, 0)")
        return f"{negation}EXISTS (SELECT {selected} {inner.sql()})"

    def disjunction(self, aliases: list[Alias]) -> str:
        """An OR whose arms take turns among the aliases, or are subqueries."""
        aliases = self.rng.sample(aliases, len(aliases))
        arms = []
        for number in range(self.rng.choice([2, 2, 2, 3, 4])):
            alias = aliases[number % len(aliases)]
            needs_subquery = len(aliases) == 1 and number == 1
            if needs_subquery or self.chance(0.12):
                arm = self.sublink(self.rng.choice([[alias], [alias], aliases]))
            elif self.chance(0.06):
                arm = self.pick(self.link(aliases, aliases), f"{self.constant()} = 2")
            else:
                arm = self.narrow_filter([alias])
            if self.chance(0.15):
                arm = f"({arm} AND {self.filter(aliases)})"
            arms.append(arm)
        self.rng.shuffle(arms)
        return f"({' OR '.join(arms)})"

    def add_or(self, block: Block) -> Block:
        if self.chance(0.12):
            other = self.single()
            condition = self.disjunction(block.aliases + other.aliases)
            if self.chance(0.7):
                condition += f" AND {self.link(block.aliases, other.aliases)}"
            return self.join(block, other, self.pick("JOIN", "LEFT JOIN", "RIGHT JOIN"), condition)
        if len(block.aliases) < 3 and self.chance(0.6):
            block = self.join(block, self.single())
        block.conditions.append(self.buried(self.disjunction(block.aliases), block.aliases))
        return block

    # Subqueries that PostgreSQL cannot open. Their key is the column a.

    def grouped(self) -> str:
        inner = self.inner_block()
        key = self.value(inner.aliases)
        other = self.column(inner.aliases)
        total = self.pick("count(*)::int", f"sum({other})::int", f"count(DISTINCT {other})::int")
        having = self.pick("", "", "", "HAVING count(*) > 1", f"HAVING min({other}) < 4")
        if self.chance(0.55):
            return (
                f"SELECT {outputs(f'min({other})', key, total)} {inner.sql()} GROUP BY 2 {having}"
            )
        if self.chance(0.15):
            return f"SELECT {outputs(f'min({other})', f'max({key})', total)} {inner.sql()} {having}"
        if self.chance(0.2):
            across = self.pick(f"sum({total}) OVER ()::int", "rank() OVER (ORDER BY count(*))::int")
            return f"SELECT {outputs(total, key, across)} {inner.sql()} GROUP BY 2"
        grouping = self.pick(
            *["1, 2"] * 3, "ROLLUP (1, 2)", "2, ROLLUP (1)", "GROUPING SETS ((1), (2), ())"
        )
        # PostgreSQL can sort wrongly when grouping sets have the same column twice.
        selected = outputs(f"{other} + 0", key, total)
        return f"SELECT {selected} {inner.sql()} GROUP BY {grouping} {having}"

    def deduplicated(self) -> str:
        inner = self.inner_block()
        selected = f"{self.three_values(inner.aliases)} {inner.sql()}"
        return self.pick(
            f"SELECT DISTINCT {selected}",
            f"SELECT DISTINCT ON (2) {selected} ORDER BY 2, 1 DESC, 3",
            f"SELECT DISTINCT ON (2) {selected} ORDER BY 2 DESC, 3, 1",
            f"SELECT DISTINCT ON (2, 3) {selected} ORDER BY 2, 3, 1",
            f"SELECT DISTINCT ON (3) {selected} ORDER BY 3, 1, 2",
        )

    def windowed(self) -> str:
        inner = self.inner_block()
        key = self.value(inner.aliases)
        other = self.column(inner.aliases)

        def window() -> str:
            function = self.pick("rank()", "dense_rank()", "count(*)", f"sum({other})")
            keys = self.pick(key, key, key, key, f"{key}, {other}", other, f"{key} % 2", "")
            partition = f"PARTITION BY {keys}" if keys else ""
            return f"{function} OVER ({partition} ORDER BY {self.column(inner.aliases)})::int"

        first = window() if self.chance(0.3) else other
        return f"SELECT {outputs(first, key, window())} {inner.sql()}"

    def set_operation(self) -> str:
        def arm() -> str:
            if self.chance(0.15):
                return f"({self.closed_query()})"
            inner = self.inner_block()
            key = self.pick(*[self.value(inner.aliases)] * 9, "2", "NULL::int")
            # PostgreSQL does not flatten a UNION ALL whose arms differ in type.
            cast = self.pick("", "", "::smallint")
            first = self.column(inner.aliases)
            return f"SELECT {outputs(first, key + cast, self.pick('1', first))} {inner.sql()}"

        query = arm()
        for _ in range(self.rng.choice([1, 1, 1, 2])):
            operation = self.pick(
                *["UNION", "UNION ALL"] * 4, "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"
            )
            query = f"({query}) {operation} {arm()}"
        return query

    def closed_query(self) -> str:
        kinds = [self.grouped, self.grouped, self.deduplicated, self.windowed, self.set_operation]
        query = self.rng.choice(kinds)()
        if self.chance(0.85):
            return query
        name = self.name()
        return self.pick(
            f"SELECT * FROM ({query}) {name} ORDER BY 1, 2, 3 LIMIT 3",
            f"SELECT id, a, generate_series(1, b % 3) AS b FROM ({query}) {name} GROUP BY id, a, {name}.b",
            f"SELECT DISTINCT id, generate_series(a, 2) AS a, b FROM ({query}) {name}",
            f"SELECT min(id) AS id, a, max(b) AS b FROM ({query}) {name} GROUP BY a ORDER BY a LIMIT 3",
            f"SELECT DISTINCT * FROM ({query}) {name} ORDER BY 3, 2, 1 OFFSET 2",
            f"SELECT id, a, b FROM ({query}) {name} WHERE b < 3",
        )

    def add_typed_key(self, block: Block, outer: Alias) -> Block:
        """Joins on a key that is no integer. The subquery returns it as a fourth column."""
        inner = self.small_block()
        outer_key, key = self.pair([outer], inner.aliases)
        while key.endswith((".ci", ".t")) and key[-2:] != outer_key[-2:]:
            outer_key, key = self.pair([outer], inner.aliases)
        if self.chance(0.7):
            column = self.pick("n", "f", "t", "c", "ci", "big")
            outer_key, key = f"{outer.name}.{column}", f"{inner.aliases[0].name}.{column}"
        other = self.column(inner.aliases)
        totals = outputs(f"min({other})", f"max({other})", "count(*)::int")
        counts = outputs(other, other, f"count(*) OVER (PARTITION BY {key})::int")
        values = f"{self.three_values(inner.aliases)}, {key} AS k {inner.sql()}"
        second = self.single()
        query = self.pick(
            f"SELECT {totals}, {key} AS k {inner.sql()} GROUP BY 4",
            f"SELECT {counts}, {key} AS k {inner.sql()}",
            f"SELECT DISTINCT ON (4) {values} ORDER BY 4, 1, 2, 3",
            f"SELECT {values} UNION SELECT {values}",
        )
        if outer_key.endswith((".big", ".n", ".f")) and self.chance(0.4):
            query = f"SELECT {values} UNION ALL SELECT id, a, b, a {second.sql()}"
        closed = self.subquery(query)
        condition = f"{closed.aliases[0].name}.k = {outer_key}"
        return self.join(block, closed, self.pick("JOIN", "LEFT JOIN"), condition)

    def add_closed_subquery(self, block: Block) -> Block:
        if self.chance(0.4):
            block.conditions.append(self.filter(block.aliases))
        if block.aliases[0].table and self.chance(0.18):
            return self.add_typed_key(block, block.aliases[0])
        if self.chance(0.12):
            alias = Alias(self.name())
            closed = Block(f"{self.pick(*schema.CLOSED_VIEWS)} {alias.name}", [alias])
        else:
            closed = self.subquery(self.closed_query())
        name = closed.aliases[0].name
        kind = self.pick(*["JOIN"] * 9, *["LEFT JOIN"] * 9, "RIGHT JOIN", "FULL JOIN")
        if kind == "FULL JOIN" or self.chance(0.12):
            return self.join(block, closed, kind)
        condition = f"{name}.a = {self.value(block.aliases)}"
        if self.chance(0.15):
            condition += (
                f" {self.pick('AND', 'AND', 'OR')} {self.link(block.aliases, closed.aliases)}"
            )
        if self.chance(0.15):
            block.conditions.append(
                self.pick(f"{name}.b = 1", f"{name}.b <= 2", f"{name}.a IS NULL")
            )
        if self.chance(0.15):
            # The condition is in WHERE, where it is above any outer join.
            block.conditions.append(condition if " OR " not in condition else f"({condition})")
            condition = "true"
        if self.chance(0.15):
            return self.join(closed, block, kind, condition)
        return self.join(block, closed, kind, condition)

    # DISTINCT over joins that only filter

    def distinct_query(self) -> str:
        block = self.tables(self.rng.choice([1, 1, 1, 2]))
        shown = block.aliases
        for _ in range(self.rng.choice([1, 1, 2])):
            filtering = self.tables(self.rng.choice([1, 1, 1, 2]))
            kind = self.pick("JOIN", "JOIN", "JOIN", "")
            block = self.join(block, filtering, kind)
            if self.chance(0.5):
                block.conditions.append(self.filter(filtering.aliases))
        if self.chance(0.1):
            block.conditions.append(self.link(shown, block.aliases))
        if self.spare_shapes > 0 and self.chance(0.5):
            self.spare_shapes -= 1
            block = self.add_shape(block)
        if self.chance(0.7):
            return self.ignoring_repeats(block, shown)
        return self.minding_repeats(block, shown)

    def ignoring_repeats(self, block: Block, shown: list[Alias]) -> str:
        rest = block.sql()
        key = f"{shown[0].name}.id"
        first = self.value(shown)
        second = self.value(shown)
        count = f"count(DISTINCT {self.pick(key, first)})::int"
        typed = f"count(DISTINCT {shown[0].name}.{self.pick('n', 'f', 'c', 'ci', 't')})::int"
        return self.pick(
            f"SELECT DISTINCT {outputs(key, first, second)} {rest}",
            f"SELECT DISTINCT {outputs(key, f'{shown[0].name}.a', f'{shown[-1].name}.id')} {rest}",
            f"SELECT DISTINCT {outputs(key, first, second)} {rest} ORDER BY 2 DESC, 1, 3 LIMIT 3",
            f"SELECT DISTINCT {outputs(first, second, '1')} {rest}",
            f"SELECT DISTINCT {outputs('1', '1', '1')} {rest} {self.pick('LIMIT 1', 'LIMIT 2', 'OFFSET 1')}",
            f"SELECT DISTINCT ON (2) {outputs(key, first, second)} {rest} ORDER BY 2, 1, 3",
            f"SELECT {outputs(count, '1', '1')} {rest}",
            f"SELECT {outputs(count, typed, f'max({second})')} {rest}",
            f"SELECT {outputs(count, second, f'sum(DISTINCT {first})::int')} {rest} GROUP BY 2",
            f"SELECT {outputs(key, first, second)} {rest} GROUP BY 1, 2, 3",
        )

    def minding_repeats(self, block: Block, shown: list[Alias]) -> str:
        """Queries that look like those above, but count repeats or read the joined tables."""
        rest = block.sql()
        key = f"{shown[0].name}.id"
        value = self.value(shown)
        joined = self.column(block.aliases[-1:])
        count = f"count(DISTINCT {key})::int"
        filtered = f"count(DISTINCT {key}) FILTER (WHERE {joined} > 2)::int"
        reading = self.pick(
            joined,
            f"(SELECT {joined})",
            "count(*) OVER ()::int",
            f"rank() OVER (ORDER BY {key})::int",
            f"generate_series(1, {value} % 3)",
            f"unnest(ARRAY[{value}, {value}])",
            f"({block.aliases[-1].name} IS NULL)::int",
        )
        return self.pick(
            *[f"SELECT DISTINCT {outputs(key, value, reading)} {rest}"] * 5,
            f"SELECT DISTINCT {outputs(key, '1', 'count(*)::int')} {rest} GROUP BY 1",
            f"SELECT DISTINCT {outputs(key, value, '1')} {rest} GROUP BY 1, 2 HAVING count(*) > 1",
            f"SELECT DISTINCT {outputs(key, f'{value} + 0', '1')} {rest} GROUP BY GROUPING SETS ((1, 2), (1), (1))",
            f"SELECT DISTINCT ON (2) {outputs(key, value, '1')} {rest} ORDER BY 2, {joined}, 1",
            f"SELECT {outputs(count, 'count(*)::int', '1')} {rest}",
            f"SELECT {outputs(count, f'sum({value})::int', '1')} {rest}",
            f"SELECT {outputs(count, filtered, '1')} {rest}",
            f"SELECT {outputs(count, '1', '1')} {rest} GROUP BY {joined}",
            f"SELECT {outputs(count, value, '1')} {rest} GROUP BY ROLLUP (2)",
            f"SELECT {outputs(key, value, '1')} {rest}",
        )

    # Whole queries

    def shaped_block(self, block: Block) -> Block:
        for _ in range(self.rng.choice([1, 1, 1, 1, 1, 2])):
            block = self.add_shape(block)
        return block

    def query(self) -> str:
        if self.chance(0.27):
            return self.distinct_query()
        block = self.shaped_block(self.small_block())
        value = self.value(block.aliases)
        if self.chance(0.05):
            # In a select list, the difference between NULL and false shows.
            test = self.rng.choice([self.not_in, self.disjunction])(block.aliases)
            return f"SELECT {outputs(value, f'({test})::int', '1')} {block.sql()}"
        if self.chance(0.12):
            total = f"sum({self.column(block.aliases)})::int"
            having = f"HAVING {self.having()}" if self.chance(0.3) else ""
            return (
                f"SELECT {outputs('count(*)::int', value, total)} {block.sql()} GROUP BY 2 {having}"
            )
        return f"SELECT {self.three_values(block.aliases)} {block.sql()}"

    def having(self) -> str:
        inner = self.small_block()
        return f"count(*) NOT IN (SELECT {self.column(inner.aliases)} {inner.sql()})"
