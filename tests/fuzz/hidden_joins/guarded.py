"""Queries in which a copied or moved expression would show.

Each is written out whole and has few tables, so that no join order can bring a failing expression
to a row that its guard keeps from it.
"""

from fuzz.hidden_joins import schema
from fuzz.hidden_joins.parts import Parts


def plain_table(parts: Parts) -> str:
    return parts.pick(*schema.KEYED, *schema.WITHOUT_NULLS)


def failing(parts: Parts) -> str:
    """An expression fails on some row of its table, but PostgreSQL never evaluates it there."""
    x = plain_table(parts)
    y = plain_table(parts)
    join = parts.pick("JOIN", "LEFT JOIN")
    mine = parts.pick("6 / m.a", "m.t::int")
    # PostgreSQL evaluates cheap conditions first, so a copied condition would come before this one.
    dear_guard = "m.id + 0 + 0 + 0 + 0 + 0 < 99"
    key = parts.pick("x.a", "x.b", "x.id")
    return parts.pick(
        f"""SELECT x.id, y.id FROM {x} x {join} {y} y ON y.id = x.b
            WHERE x.a = 0 OR y.b = 1 OR 6 / x.a = 2""",
        f"""SELECT x.id, y.id FROM {x} x {join} {y} y ON y.id = x.b
            WHERE y.a = 0 OR x.a = 1 OR 6 / y.a = 2""",
        f"SELECT x.id FROM {x} x WHERE x.a = 0 OR 6 / x.a IN (SELECT b FROM {y})",
        f"SELECT x.id FROM {x} x WHERE x.a = 0 OR EXISTS (SELECT FROM {y} y WHERE y.b = 6 / x.a)",
        f"SELECT x.id, m.id FROM {x} x {join} mined m ON m.id = {key} WHERE x.b = 1 OR {mine} = 2",
        f"SELECT x.id FROM {x} x WHERE x.id > 0 OR x.a IN (SELECT {mine} FROM mined m)",
        f"SELECT x.id FROM {x} x WHERE x.b = 1 OR x.a IN (SELECT {mine} FROM mined m WHERE {dear_guard})",
        f"SELECT x.id FROM {x} x WHERE {key} NOT IN (SELECT {mine} FROM mined m WHERE {dear_guard})",
        f"SELECT x.id FROM {x} x WHERE x.a NOT IN (SELECT {mine} FROM mined m WHERE m.id = {key})",
        f"SELECT x.id FROM empty x WHERE x.a NOT IN (SELECT {mine} FROM mined m)",
        f"SELECT m.id FROM mined m WHERE m.id < 99 AND {mine} NOT IN (SELECT b FROM {y})",
        f"""SELECT x.id FROM {x} x
            WHERE CASE WHEN x.a <> 0 THEN 6 / x.a NOT IN (SELECT b FROM {y}) ELSE true END""",
        f"""SELECT x.id, s.* FROM {x} x {join} (
                SELECT {mine} AS k, count(*) FROM mined m WHERE {dear_guard} GROUP BY 1
            ) s ON s.k = {key}""",
        f"""SELECT x.id, s.* FROM {x} x {join} (
                SELECT {mine} AS k FROM mined m WHERE {dear_guard} UNION SELECT b FROM {y}
            ) s ON s.k = {key}""",
        f"""SELECT x.id, m.a FROM {x} x {join} (
                SELECT a, t FROM mined GROUP BY a, t HAVING max(id) < 99
            ) m ON {mine} = {key}""",
        f"""SELECT x.id, m.a FROM {x} x {join} (
                SELECT a, t FROM mined EXCEPT SELECT 0, 'none'
            ) m ON {mine} = {key}""",
        f"""SELECT DISTINCT x.id FROM {x} x JOIN mined m ON m.id = {key}
            WHERE CASE WHEN m.id = {key} THEN {mine} > 1 END""",
    )


def volatile(parts: Parts) -> str:
    """A volatile function counts its calls, which every plan makes once for each row."""
    x = plain_table(parts)
    y = plain_table(parts)
    return parts.pick(
        f"SELECT x.id FROM {x} x WHERE counted(x.a) = 1 OR x.b IN (SELECT a FROM {y})",
        f"SELECT x.id FROM {x} x WHERE x.a = 1 OR x.b IN (SELECT counted(a) FROM {y})",
        f"SELECT x.id FROM {x} x WHERE counted(x.a) NOT IN (SELECT a FROM {y})",
        f"SELECT x.id FROM {x} x WHERE x.a NOT IN (SELECT counted(a) FROM {y})",
        f"SELECT DISTINCT x.id, counted(x.a) FROM {x} x JOIN {y} y ON y.a = x.id",
        f"SELECT count(DISTINCT counted(x.a)) FROM {x} x JOIN {y} y ON y.a = x.id",
    )


def spelled(parts: Parts) -> str:
    """The join's equality tells apart values that the grouping takes for one, or the reverse."""
    x = plain_table(parts)
    y = plain_table(parts)
    key = parts.pick("n", "c", "ci")
    exact = 's.k::text COLLATE "C" = w.spelling'
    join = f"spellings w JOIN ({{}}) s ON {exact}"
    queries = [
        f"SELECT {key} AS k, count(*) AS total FROM {y} GROUP BY 1",
        f"SELECT {key} AS k, count(*) OVER (PARTITION BY {key}) AS total FROM {y}",
        f"SELECT DISTINCT ON ({key}) {key} AS k, id AS total FROM {y} ORDER BY {key}, id",
        f"SELECT {key} AS k, 1 AS total FROM {x} UNION SELECT {key}, 1 FROM {y}",
    ]
    return parts.pick(
        *(f"SELECT w.value, s.total FROM {join.format(query)}" for query in queries),
        f"SELECT DISTINCT x.id FROM {x} x JOIN {y} y ON y.t = x.c",
        f'SELECT DISTINCT x.id FROM {x} x JOIN {y} y ON y.c COLLATE "C" = x.t',
        f"SELECT x.id FROM {x} x WHERE x.c NOT IN (SELECT t FROM {y} WHERE id < 4)",
        f'SELECT x.id FROM {x} x WHERE x.c COLLATE "C" NOT IN (SELECT c FROM {y} WHERE id < 4)',
        f"SELECT x.id FROM {x} x WHERE x.a = 1 OR x.c IN (SELECT t FROM {y} WHERE id < 4)",
        f'SELECT x.id FROM {x} x WHERE x.a = 1 OR x.t COLLATE "C" IN (SELECT c FROM {y})',
    )


def composite(parts: Parts) -> str:
    """Arrays and rows, which may hold a NULL without being one."""
    x = plain_table(parts)
    y = plain_table(parts)
    return parts.pick(
        f"SELECT x.id FROM {x} x WHERE ARRAY[x.a, x.b] NOT IN (SELECT ARRAY[a, b] FROM {y})",
        f"SELECT x.id FROM {x} x WHERE x NOT IN (SELECT y FROM {x} y WHERE y.id < 4)",
        f"SELECT x.id FROM {x} x WHERE x.a = 1 OR x IN (SELECT y FROM {x} y WHERE y.b < 3)",
        f"SELECT x.id FROM {x} x WHERE x.a = 1 OR ARRAY[x.b] IN (SELECT ARRAY[a] FROM {y})",
        f"""SELECT x.id, s.total FROM {x} x JOIN (
                SELECT ARRAY[a] AS k, count(*) AS total FROM {y} GROUP BY 1
            ) s ON s.k = ARRAY[x.b]""",
        f"""SELECT x.id, s::text FROM {x} x
            LEFT JOIN (SELECT a, count(*) FROM {y} GROUP BY a) s USING (a)""",
        f"SELECT DISTINCT a FROM {x} x {parts.pick('', 'RIGHT', 'FULL')} JOIN {y} y USING (a)",
    )


def query(parts: Parts) -> str:
    return parts.rng.choice([failing, failing, failing, volatile, spelled, composite])(parts)
