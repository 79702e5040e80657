"""One statement has one key, and two statements never share one."""

import random
from contextlib import suppress

import psycopg
import pytest
from checks import OFF, pin, pin_used

JOIN = "SELECT count(*) FROM a JOIN b ON a.id = b.id WHERE "


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("(a.x + 1)::bigint > 0", "(a.x + 5000000000)::bigint > 0"),
        ("a.x > 1::bigint", "a.x > -1::bigint"),
        ("(a.id, a.x) NOT IN ((1, 1), (2, 2))", "(a.id, a.x) NOT IN ((1, 1), (2, 2), (3, 3))"),
        (
            "a.x::text IN (lower('A'), lower('B'))",
            "a.x::text IN (lower('A'), lower('B'), lower('C'))",
        ),
    ],
)
def test_other_values_keep_the_pin(db, first, second):
    assert pin(db, JOIN + first, "b, a") == pin_used(db, JOIN + second)


@pytest.mark.parametrize(
    ("before", "query", "change"),
    [
        (
            "CREATE SCHEMA own; CREATE DOMAIN own.amount AS int",
            JOIN + "a.x::own.amount > 0",
            "SET search_path = public, own",
        ),
        ("SELECT", "SELECT * FROM a JOIN b ON a.x = b.x", "ALTER TABLE a DROP id"),
        (
            "ALTER TABLE b DROP x, DROP y",
            "SELECT * FROM a JOIN b USING (id)",
            "ALTER TABLE b ADD note text",
        ),
    ],
)
def test_the_same_text_keeps_the_pin(db, before, query, change):
    db.run(before)
    id = pin(db, query, "b, a")
    db.run(change)
    assert pin_used(db, query) == id


def statement(shape, values):
    """The first generator decides what the statement is, and the second only how it is written."""
    parts = []

    def choose(*options):
        parts.append(shape.choice(options))
        return parts[-1]

    def number():
        return values.choice(
            ["1", "-7", "5000000000", "2.5", "3::bigint", "-3::smallint", "'4'::int"]
        )

    def column():
        return choose("a.x", "a.y", "b.x", "b.y")

    def operand():
        form = choose("{}", "abs({})", "({} + #)", "({} * #)", "coalesce({}, #)")
        return form.format(column()).replace("#", number())

    def condition():
        form = choose("=", "<", ">=", "IN", "NOT IN", "IS NULL", "row", "EXISTS")
        listed = range(values.randint(1, 4))
        if form.endswith("IN"):
            form = parts[-1] = {"IN": "=", "NOT IN": "<>"}[form]
            return (
                f"{operand()} {'NOT ' * (form == '<>')}IN ({', '.join(number() for _ in listed)})"
            )
        if form == "row":
            return (
                f"(a.id, {column()}) IN ({', '.join(f'({number()}, {number()})' for _ in listed)})"
            )
        if form == "EXISTS":
            return f"EXISTS (SELECT FROM {choose('c', 'd')} z WHERE z.x = {column()} OFFSET 0)"
        return f"{operand()} {form} {number() * (form != 'IS NULL')}"

    text = (
        f"SELECT {choose('count(b.y)', 'b.x', 'b.id', '*')} FROM a {choose('JOIN', 'LEFT JOIN')} b"
    )
    text += f" ON a.id = b.id WHERE {condition()}"
    if choose("and", "") == "and":
        text += f" AND b.id::text {choose('LIKE', 'NOT LIKE')} '{values.randrange(99)}'"
    text += choose("", " LIMIT #", " OFFSET #").replace("#", str(values.randrange(99)))
    text = values.choice([str, str.lower])(text).replace(" ", values.choice([" ", "\n ", " /**/ "]))
    return tuple(parts), text


def test_random_statements_share_a_pin_exactly_if_only_their_values_differ(db):
    ids = {}
    for seed in range(400):
        shape, first = statement(random.Random(seed), random.Random(-seed - 1))
        _, second = statement(random.Random(seed), random.Random(seed + 1000))
        id = pin(db, first, "a, b")
        assert ids.setdefault(shape, id) == id == pin_used(db, second), (first, second)
    assert len(set(ids.values())) == len(ids) > 300


@pytest.mark.parametrize(
    ("stack", "test", "length"),
    [("2MB", "NOT IN", 2000), ("2MB", "IN", 6000), ("7MB", "IN", 20000)],
)
def test_a_long_list_of_rows_is_planned_when_a_pin_exists(db, stack, test, length):
    pin(db, JOIN + "true", "b, a")
    db.run("""INSERT INTO qjoin.pin_dump SELECT gen_random_uuid(), 9, 1, plan, query, search_path,
              pinned_at, pinned_by FROM qjoin.pin_store""")
    db.set({"max_stack_depth": stack})
    # A server built without optimisation has larger stack frames, and so manages a shorter list.
    while True:
        query = f"{JOIN} (a.x, a.y) {test} ({', '.join(f'({n}, {n})' for n in range(length))})"
        with suppress(psycopg.errors.StatementTooComplex), db.using(OFF):
            db.explain_text(query)
            break
        length = length * 3 // 4
    assert "QJoin" in db.explain_text(query)


def test_a_row_of_no_columns_has_a_key(db):
    db.run("CREATE TABLE bare ()")
    query = "SELECT count(*) FROM a JOIN b USING (id), bare, LATERAL (VALUES (bare.*), (bare.*)) v"
    assert pin(db, query, "stock") == pin_used(db, query)
