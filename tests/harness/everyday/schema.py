"""The shop's tables, and the script that fills them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Key:
    """The column `parent`_id of `child`."""

    child: str
    parent: str
    # 1 spreads the children evenly. More gives most of them to the first parents.
    skew: int = 1
    is_indexed: bool = True


ROWS = {
    "status": 8,
    "country": 50,
    "category": 100,
    "tag": 300,
    "org": 500,
    "depot": 40,
    "city": 1000,
    "vendor": 1000,
    "team": 3000,
    "product": 20_000,
    "person": 30_000,
    "review": 40_000,
    "product_tag": 50_000,
    "stock": 60_000,
    "payment": 70_000,
    "orders": 80_000,
    "line": 160_000,
}
KEYS = [
    Key("city", "country", 2),
    Key("org", "city"),
    Key("depot", "city", is_indexed=False),
    Key("vendor", "country"),
    Key("team", "org"),
    Key("product", "category", 2),
    Key("product", "vendor"),
    Key("person", "city"),
    Key("person", "team"),
    Key("review", "product", 3),
    Key("review", "person", is_indexed=False),
    Key("product_tag", "product"),
    Key("product_tag", "tag", 3),
    Key("stock", "depot", is_indexed=False),
    Key("stock", "product", is_indexed=False),
    Key("payment", "orders"),
    Key("payment", "status", 3, is_indexed=False),
    Key("orders", "person"),
    Key("orders", "status", 3),
    Key("orders", "org", 3),
    Key("line", "orders"),
    Key("line", "product", 3),
]
COMPOSITE_INDEXES = [
    "stock (depot_id, product_id)",
    "orders (org_id, status_id)",
    "orders (person_id, day)",
    "product_tag (tag_id, product_id)",
    "product (category_id, vendor_id)",
    "payment (day, status_id)",
]
DAYS = 1000


def table_script(table: str) -> str:
    keys = [key for key in KEYS if key.child == table]

    def uniform(salt: int) -> str:
        return f"((hashint4(g * 16 + {salt}) & 1048575) / 1048576.0::float8)"

    columns = "".join(
        f", 1 + floor({ROWS[key.parent]} * {uniform(salt)} ^ {key.skew})::int AS {key.parent}_id"
        for salt, key in enumerate(keys, 1)
    )
    indexes = "".join(
        f"CREATE INDEX ON {table} ({key.parent}_id);" for key in keys if key.is_indexed
    )
    return f"""
        CREATE TABLE {table} AS SELECT g AS id, '{table} ' || g AS name, g % 100 AS grade,
            g % 10 <> 0 AS active, floor({DAYS} * {uniform(15)})::int AS day,
            jsonb_build_object('tier', floor(4 * {uniform(14)} ^ 3)) AS traits {columns}
        FROM generate_series(1, {ROWS[table]}) g;
        ALTER TABLE {table} ADD PRIMARY KEY (id); {indexes}"""


SCRIPT = (
    "".join(map(table_script, ROWS))
    + "".join(f"CREATE INDEX ON {index};" for index in COMPOSITE_INDEXES)
    + "CREATE UNIQUE INDEX ON tag (name); CREATE UNIQUE INDEX ON person (name); ANALYZE;"
)
