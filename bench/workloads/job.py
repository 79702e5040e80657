"""The Join Order Benchmark's queries, and generated skewed data for its schema."""

import re
from collections import defaultdict

from harness import data
from harness.cluster import Session

# IMDb's row counts. Tables above SCALED_FROM rows are generated at SCALE of them.
ROWS = {
    "aka_name": 901_343,
    "aka_title": 361_472,
    "cast_info": 36_244_344,
    "char_name": 3_140_339,
    "comp_cast_type": 4,
    "company_name": 234_997,
    "company_type": 4,
    "complete_cast": 135_086,
    "info_type": 113,
    "keyword": 134_170,
    "kind_type": 7,
    "link_type": 18,
    "movie_companies": 2_609_129,
    "movie_info": 14_835_720,
    "movie_info_idx": 1_380_035,
    "movie_keyword": 4_523_930,
    "movie_link": 29_997,
    "name": 4_167_491,
    "person_info": 2_963_664,
    "role_type": 12,
    "title": 2_528_312,
}
SCALE = 0.1
SCALED_FROM = 1000
REFERENCES = {
    "movie_id": "title",
    "linked_movie_id": "title",
    "person_id": "name",
    "person_role_id": "char_name",
    "role_id": "role_type",
    "company_id": "company_name",
    "company_type_id": "company_type",
    "info_type_id": "info_type",
    "keyword_id": "keyword",
    "kind_id": "kind_type",
    "link_type_id": "link_type",
    "subject_id": "comp_cast_type",
    "status_id": "comp_cast_type",
}


def queries() -> list[str]:
    files = sorted(data.path("job/queries").glob("*.sql"))
    return [file.read_text().strip().rstrip(";") for file in files]


def relation_count(query: str) -> int:
    return query.partition("FROM")[2].partition("WHERE")[0].count(",") + 1


def row_count(table: str) -> int:
    return int(ROWS[table] * SCALE) if ROWS[table] > SCALED_FROM else ROWS[table]


def sought_values() -> dict[tuple[str, str], list[str]]:
    """For each table and column, strings that satisfy the queries' filters on it."""
    found: dict[tuple[str, str], set[str]] = defaultdict(set)
    for query in queries():
        tables = {alias: table for table, alias in re.findall(r"(\w+) AS (\w+)", query)}
        comparison = r"(\w+)\.(\w+)\s*(?:=|LIKE|IN)\s*\(?((?:\s*'[^']*',?)+)"
        for alias, column, literals in re.findall(comparison, query):
            values = re.findall(r"'([^']*)'", literals)
            found[tables[alias], column].update(value.replace("%", " ") for value in values)
    return {key: sorted(values) for key, values in found.items()}


def expression(table: str, column: str, length: int | None, sought: list[str]) -> str:
    """Generates one column. `length` is None for integers. Low keys are the popular ones."""
    if column == "id":
        return "id"
    if column in REFERENCES:
        return f"1 + floor({row_count(REFERENCES[column])} * random() ^ 2.5)"
    if length is None:
        return "2019 - floor(120 * random() ^ 3)" if "year" in column else "floor(200 * random())"
    values = "ARRAY[" + ", ".join(f"'{value}'" for value in sought) + "]::text[]"
    if ROWS[table] <= SCALED_FROM or table == "keyword":
        chosen = f"({values})[id]"
    else:
        # A third of the rows hold a sought value; few of those hold the later ones.
        chosen = f"({values})[1 + floor({len(sought)} * 27 * random() ^ 3)]"
    return f"left(coalesce({chosen}, md5(floor(1e5 * random() ^ 2)::text)), {length})"


def load(session: Session) -> None:
    session.run(data.path("job/schema.sql").read_text())
    session.run("SELECT setseed(0.1)")
    sought = sought_values()
    for table in ROWS:
        columns = session.rows(
            """SELECT column_name::text, CASE WHEN data_type <> 'integer'
                                         THEN coalesce(character_maximum_length, 40) END
               FROM information_schema.columns WHERE table_schema = 'public' AND table_name = %s
               ORDER BY ordinal_position""",
            table,
        )
        values = ", ".join(
            expression(table, name, length, sought.get((table, name), []))
            for name, length in columns
        )
        source = f"generate_series(1, {row_count(table)}) AS id"
        session.run(f"INSERT INTO {table} SELECT {values} FROM {source}")
    session.run(data.path("job/fkindexes.sql").read_text())
