"""Whole statements: the shapes at every query level, and in writes."""

import random
from dataclasses import dataclass

from fuzz.hidden_joins import guarded, schema
from fuzz.hidden_joins.parts import Alias, Block
from fuzz.hidden_joins.shapes import Shapes


@dataclass
class Statement:
    sql: str
    is_generic: bool
    # The table that it changes or locks, if any.
    target: str = ""
    # It sorts by all of its columns, so the order of its rows is part of its result.
    is_ordered: bool = False


def finish(shapes: Shapes, sql: str, target: str = "", is_ordered: bool = False) -> Statement:
    if shapes.ctes:
        sql = f"WITH {', '.join(shapes.ctes)} {sql}"
    return Statement(sql, shapes.is_generic, target, is_ordered)


def at_lower_level(shapes: Shapes) -> str:
    """A query that has the shapes in a subquery, which may refer to the level above."""
    outer = shapes.single()
    name = outer.aliases[0].name
    if shapes.chance(0.45):
        query = shapes.query()
        inner = shapes.subquery(query)
        return shapes.pick(
            f"SELECT * {inner.sql()}",
            f"SELECT count(*), sum(a) {inner.sql()}",
            f"SELECT {name}.id, {inner.aliases[0].name}.* {shapes.join(outer, inner).sql()}",
            f"({query}) {shapes.pick('UNION', 'UNION ALL', 'EXCEPT ALL')} SELECT id, a, b {outer.sql()}",
            f"""SELECT * FROM (WITH RECURSIVE walk AS (SELECT id::int, a::int, b::int FROM ({query}) roots
                UNION SELECT s.id, walk.a, s.b FROM walk JOIN grouped_view s ON s.a = walk.id
                      WHERE s.b NOT IN (SELECT a FROM strict0 WHERE id = walk.a)) TABLE walk) walked""",
        )
    block = shapes.shaped_block(shapes.small_block())
    both = block.aliases + outer.aliases
    correlate = shapes.rng.choice([shapes.not_in, shapes.disjunction, None, None])
    if correlate:
        block.conditions.append(correlate(both))
    else:
        block.conditions.append(shapes.link(outer.aliases, block.aliases))
    value = shapes.column(block.aliases[:1])
    distinct = shapes.pick("", "DISTINCT ")
    inner_query = f"SELECT {distinct}{value} {block.sql()}"
    start = f"SELECT {name}.id"
    return shapes.pick(
        f"{start}, (SELECT count({distinct}{value}) {block.sql()}) {outer.sql()}",
        f"{start}, ARRAY({inner_query} ORDER BY 1)::text {outer.sql()}",
        f"{start} {outer.sql()} WHERE {shapes.pick('', 'NOT ')}EXISTS ({inner_query})",
        f"{start} {outer.sql()} WHERE {name}.a IN ({inner_query})",
        f"{start}, s.* {outer.sql()} {shapes.pick('', 'LEFT ')}JOIN LATERAL ({inner_query}) s ON true",
    )


def changing_rows(shapes: Shapes) -> Statement:
    """An UPDATE, a DELETE or a SELECT that locks. What it writes depends on its target row alone."""
    target = Alias(shapes.name(), shapes.pick(*schema.WRITABLE))
    name = target.name
    named = f"{target.table} {name}"
    if shapes.chance(0.3):
        block = Block(named, [target])
        # A row on the nullable side of an outer join cannot be locked, so the joins are chosen here.
        add_other_rows(shapes, block, target, shapes.pick("JOIN", "JOIN", "LEFT JOIN"))
        strength = shapes.pick("UPDATE", "UPDATE", "NO KEY UPDATE", "SHARE")
        sql = f"SELECT {shapes.three_values(block.aliases)} {block.sql()} FOR {strength} OF {name}"
        return finish(shapes, sql, target.table)

    block = Block("", [target])
    add_other_rows(shapes, block, target, "")
    where = f"WHERE {' AND '.join(block.conditions)} RETURNING {name}.id, {name}.a, {name}.b"
    if shapes.chance(0.5):
        others = f"FROM {block.source}" if block.source else ""
        sql = f"UPDATE {named} SET b = coalesce({name}.b, 0) + 10 {others} {where}"
    else:
        others = f"USING {block.source}" if block.source else ""
        sql = f"DELETE FROM {named} {others} {where}"
    if shapes.chance(0.1):
        shapes.ctes.append(f"changed AS ({sql})")
        sql = "SELECT * FROM changed"
    return finish(shapes, sql, target.table)


def add_other_rows(shapes: Shapes, block: Block, target: Alias, join: str) -> None:
    """Gives a write its shape. Without `join`, the other table goes in a FROM or USING list.

    No IN or EXISTS is made at the top of WHERE. PostgreSQL checks a changed row again with the one
    partner that such a join had found, and the plan chooses that partner.
    """
    shape = shapes.pick("not in", "not in", "or", "or across tables", "subquery", "subquery")
    if shape == "not in":
        tested, query = shapes.membership([target])
        block.conditions.append(f"{tested} {shapes.pick('NOT IN', '<> ALL')} ({query})")
        return
    if shape == "or":
        block.conditions.append(shapes.disjunction([target]))
        return
    if shape == "subquery":
        other = shapes.subquery(shapes.rng.choice([shapes.closed_query] * 3 + [shapes.query])())
        link = f"{other.aliases[0].name}.a = {shapes.column([target])}"
    else:
        other = shapes.single()
        link = shapes.link([target], other.aliases)
        block.conditions.append(shapes.disjunction([target, *other.aliases]))
    block.aliases += other.aliases
    if join:
        block.source += f" {join} {other.source} ON {link}"
    else:
        block.source = other.source
        block.conditions.append(link)


def statement(seed: int) -> Statement:
    shapes = Shapes(random.Random(f"statement {seed}"))
    if shapes.chance(0.08):
        return finish(shapes, guarded.query(shapes))
    if shapes.chance(0.1):
        return changing_rows(shapes)
    if shapes.chance(0.04):
        return finish(shapes, f"INSERT INTO target (id, a, b) {shapes.query()}", "target")
    if shapes.chance(0.2):
        return finish(shapes, at_lower_level(shapes))
    query = shapes.query()
    can_be_sorted = not any(word in query for word in ["ORDER BY", "LIMIT", "OFFSET"])
    if can_be_sorted and shapes.chance(0.3):
        order = shapes.pick("1, 2, 3", "2 DESC, 1, 3", "1 DESC, 3, 2 LIMIT 3", "3, 2, 1 OFFSET 1")
        return finish(shapes, f"{query} ORDER BY {order}", is_ordered=True)
    return finish(shapes, query)


def contended_statement(seed: int) -> Statement:
    """A statement that must wait for another session's change to its target."""
    return changing_rows(Shapes(random.Random(f"contended {seed}")))
