"""A marketplace whose rows lie in order of arrival, and seeded queries over it.

Open purchases are on the last pages and retired flags on the first. Dates follow keys, a few parents
have most of the children, and the shipments are partitioned by date.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass

START = "date '2023-01-01'"
DAYS = 1000
SCRIPT = f"""
SELECT setseed(0.5);
CREATE TABLE region AS SELECT g AS id, 'region ' || g AS name, g % 6 AS zone FROM generate_series(1, 48) g;
CREATE TABLE category AS SELECT g AS id, 'category ' || g AS name, g / 12 AS department
FROM generate_series(1, 240) g;
CREATE TABLE seller AS SELECT g AS id, 1 + (47 * random() ^ 2)::int AS region_id, {START} + g / 3 AS joined,
    g <= 120 AS is_founder, 'shop ' || md5(g::text) AS name FROM generate_series(1, 3000) g;
CREATE TABLE buyer AS SELECT g AS id, r AS region_id, {START} + g / 80 AS joined,
    CASE WHEN g <= 700 THEN 'charter' WHEN r <= 3 THEN 'plus' ELSE 'basic' END AS tier,
    'b' || g || CASE WHEN g <= 4000 THEN '@old.example' ELSE '@mail.example' END AS email,
    jsonb_build_object('beta', g <= 900, 'app', g > 72000, 'lang', r % 5) AS traits
FROM (SELECT g, 1 + (47 * random() ^ 3)::int AS r FROM generate_series(1, 80000) g) s;
CREATE TABLE product AS SELECT g AS id, 1 + (least(2999, g / 10 + 30) * random() ^ 3)::int AS seller_id,
    c AS category_id, (c * 4 * random())::int AS price, g <= 4000 AND random() < 0.9 AS is_retired,
    md5(g::text) AS title FROM (SELECT g, 1 + (239 * random() ^ 2)::int AS c FROM generate_series(1, 30000) g) s;
CREATE TABLE purchase AS SELECT g AS id, 1 + (least(79999, g / 3 + 200) * random() ^ 2.5)::int AS buyer_id,
    {START} + g / 250 AS placed, (900 * random() * random())::int AS total,
    CASE WHEN g > 248500 THEN 'open' WHEN g > 246000 THEN 'packed' WHEN random() < 0.03 THEN 'cancelled'
        ELSE 'delivered' END AS status,
    CASE WHEN g <= 12000 AND g % 2 = 0 THEN 'phone' WHEN g > 200000 AND g % 3 = 0 THEN 'app' ELSE 'web' END AS channel
FROM generate_series(1, 250000) g;
CREATE TABLE item AS SELECT g AS id, least(250000, 1 + (g / 2.0 + 2 * random())::int) AS purchase_id,
    1 + (least(29999, g / 12 + 300) * random() ^ 3)::int AS product_id, 1 + (12 * random() ^ 5)::int AS quantity,
    g < 480000 AND random() < 0.02 AS is_returned FROM generate_series(1, 500000) g;
CREATE TABLE shipment (id int, purchase_id int, sent date, carrier text, weight int) PARTITION BY RANGE (sent);
DO $$ BEGIN FOR n IN 0..5 LOOP
    EXECUTE format('CREATE TABLE shipment%s PARTITION OF shipment FOR VALUES FROM (%L) TO (%L)',
        n, {START} + n * 180, {START} + n * 180 + 180);
END LOOP; END $$;
INSERT INTO shipment SELECT id, id, placed + id % 3,
    CASE WHEN id < 30000 THEN 'pony' WHEN id > 230000 AND id % 4 = 0 THEN 'drone' ELSE 'van' END, total / 7
FROM purchase WHERE status = 'delivered';
CREATE TABLE review AS SELECT g AS id, 1 + (least(79999, g + 200) * random() ^ 2)::int AS buyer_id,
    1 + (least(29999, g / 2 + 300) * random() ^ 3)::int AS product_id, 1 + (4 * random() ^ 0.5)::int AS stars,
    {START} + g / 90 AS written, g > 89000 AS is_unread FROM generate_series(1, 90000) g;
CREATE TABLE ticket AS SELECT g AS id, least(250000, g * 12 + (20 * random())::int) AS purchase_id,
    CASE WHEN g > 19700 THEN 'new' ELSE 'closed' END AS state, 1 + (3 * random() ^ 4)::int AS priority
FROM generate_series(1, 20000) g;
""" + "".join(
    f"ALTER TABLE {table} ADD PRIMARY KEY (id);"
    for table in [
        "region",
        "category",
        "seller",
        "buyer",
        "product",
        "purchase",
        "item",
        "review",
        "ticket",
    ]
)
# A child table, its column, and the parent.
LINKS = [
    ("seller", "region_id", "region"),
    ("buyer", "region_id", "region"),
    ("product", "seller_id", "seller"),
    ("product", "category_id", "category"),
    ("purchase", "buyer_id", "buyer"),
    ("item", "purchase_id", "purchase"),
    ("item", "product_id", "product"),
    ("shipment", "purchase_id", "purchase"),
    ("review", "buyer_id", "buyer"),
    ("review", "product_id", "product"),
    ("ticket", "purchase_id", "purchase"),
]
SCRIPT += "".join(f"CREATE INDEX ON {child} ({column});" for child, column, _ in LINKS)
SCRIPT += "CREATE INDEX ON purchase (placed);"

Filter = Callable[[random.Random], str]


def day(rng: random.Random, least: int = 0) -> str:
    return f"{START} + {rng.randint(least, DAYS)}"


def period(column: str) -> Filter:
    def draw(rng: random.Random) -> str:
        first = day(rng)
        return f"@.{column} BETWEEN {first} AND {first} + {rng.choice([1, 7, 30])}"

    return draw


def fixed(*texts: str) -> list[Filter]:
    return [lambda _, text=text: text for text in texts]  # type: ignore[misc]


# `@` stands for the table's alias.
FILTERS: dict[str, list[Filter]] = {
    "region": [
        lambda rng: f"@.zone = {rng.randrange(6)}",
        lambda rng: f"upper(@.name) = 'REGION {rng.randint(1, 48)}'",
    ],
    "category": [
        lambda rng: f"@.department = {rng.randrange(20)}",
        lambda rng: f"@.name LIKE '% {rng.randint(1, 240)}'",
    ],
    "seller": [
        *fixed("@.is_founder"),
        lambda rng: f"@.id = {1 + int(2999 * rng.random() ** 3)}",
        lambda rng: f"@.name LIKE 'shop {rng.randrange(256):02x}%'",
    ],
    "buyer": [
        *fixed(
            "@.tier = 'charter'",
            "@.email LIKE '%old.example'",
            "@.tier = 'plus' AND @.region_id <= 3",
        ),
        *fixed("""@.traits @> '{"beta": true}'""", "@.traits->>'app' = 'true'"),
        lambda rng: f"@.id = {1 + int(79999 * rng.random() ** 3)}",
        lambda rng: f"@.tier = 'charter' AND @.joined < {START} + {rng.randint(5, 60)}",
        period("joined"),
    ],
    "product": [
        *fixed("@.is_retired", "NOT @.is_retired"),
        lambda rng: f"@.title LIKE '{rng.randrange(256):02x}%'",
        lambda rng: f"@.price > {rng.randint(300, 800)} AND @.category_id > 150",
        lambda rng: f"@.price / 10 = {rng.randrange(40)}",
    ],
    "purchase": [
        *fixed("@.status = 'open'", "lower(@.status) = 'packed'", "@.channel = 'phone'"),
        lambda rng: f"@.status = 'open' AND @.placed > {day(rng, 800)}",
        lambda rng: f"@.channel = 'app' AND @.placed > {day(rng, 700)}",
        lambda rng: f"@.status IN ('open', 'packed') AND @.total > {rng.randrange(500)}",
        lambda rng: f"extract(year FROM @.placed) = {rng.randint(2023, 2025)}",
        lambda rng: f"date_trunc('month', @.placed::timestamp) = '2024-{rng.randint(1, 12)}-01'",
        lambda rng: f"@.total % 100 = {rng.randrange(100)}",
        period("placed"),
    ],
    "item": [*fixed("@.is_returned"), lambda rng: f"@.quantity * 2 > {rng.randint(10, 24)}"],
    "shipment": [
        *fixed("@.carrier = 'drone'", "upper(@.carrier) = 'PONY'"),
        lambda rng: f"@.carrier = 'drone' AND @.sent > {day(rng, 850)}",
        period("sent"),
    ],
    "review": [
        *fixed("@.is_unread", "@.stars = 1"),
        lambda rng: f"@.is_unread AND @.written > {day(rng, 900)}",
        period("written"),
    ],
    "ticket": fixed(
        "@.state = 'new'", "@.priority > 2", "@.state || '' = 'new' AND @.priority = 1"
    ),
}
# Going from these to their children would multiply the rows past anything that an application reads.
BROAD = {"region", "category"}
MOST_FAN_OUTS = 2


@dataclass
class Query:
    sql: str
    # For each alias that has a filter, the query that counts the rows which pass it.
    counts: dict[str, str]


def query(seed: int, variant: int = 0) -> Query:
    """Variants of one seed are the same statement with other values."""
    rng, values = random.Random(f"marketplace {seed}"), random.Random(f"values {seed} {variant}")
    tables = [rng.choice([table for table in FILTERS if table not in BROAD])]
    joins, fan_outs, inner = [], 0, [0]
    while len(tables) < rng.choice([2, 3, 3, 4, 4, 5, 6, 7]):
        at, new = rng.choice(inner), len(tables)
        steps = [
            (parent, f"t{new}.id = t{at}.{column}", 0)
            for child, column, parent in LINKS
            if child == tables[at]
        ]
        if tables[at] not in BROAD and fan_outs < MOST_FAN_OUTS:
            steps += [
                (child, f"t{new}.{column} = t{at}.id", 1)
                for child, column, parent in LINKS
                if parent == tables[at]
            ]
        steps = [step for step in steps if step[0] not in tables]
        if not steps:
            break
        table, condition, fans_out = rng.choice(steps)
        is_outer = rng.random() < 0.15
        joins.append(f"{'LEFT ' * is_outer}JOIN {table} t{new} ON {condition}")
        tables.append(table)
        fan_outs += fans_out
        inner += [] if is_outer else [new]

    filtered = rng.sample(inner, min(len(inner), rng.choice([1, 2, 2, 3])))
    filters = {
        at: rng.choice(FILTERS[tables[at]])(values).replace("@.", f"t{at}.") for at in filtered
    }
    conditions = list(filters.values())
    children = [
        (at, child, column)
        for at in inner
        for child, column, parent in LINKS
        if parent == tables[at]
    ]
    if children and rng.random() < 0.2:
        at, child, column = rng.choice(children)
        own = rng.choice(FILTERS[child])(values).replace("@.", "e.")
        negation = rng.choice(["", "", "NOT "])
        conditions.append(
            f"{negation}EXISTS (SELECT FROM {child} e WHERE e.{column} = t{at}.id AND {own})"
        )

    body = f"FROM {tables[0]} t0 {' '.join(joins)} WHERE {' AND '.join(conditions)}"
    first, second = (f"t{rng.choice(inner)}.id" for _ in range(2))
    sql = rng.choice(
        [
            f"SELECT count(*), max({first}) {body}",
            f"SELECT {first} % 20, count(*), max({second}) {body} GROUP BY 1",
            f"SELECT {first}, count(*) {body} GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
            f"SELECT {first}, {second} {body} ORDER BY 1 DESC LIMIT {rng.choice([20, 50, 500])}",
            f"SELECT {first}, {second} {body} ORDER BY 1 LIMIT {rng.choice([20, 50, 500])}",
            f"SELECT EXISTS (SELECT {body})",
        ]
    )
    counts = {
        f"t{at}": f"SELECT FROM {tables[at]} t{at} WHERE {own}" for at, own in filters.items()
    }
    return Query(sql, counts)
