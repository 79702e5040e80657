"""Seeded random walks along the foreign keys of TPC-DS."""

import random
from dataclasses import dataclass, field
from typing import Literal

from bench.workloads import tpcds
from bench.workloads.tpcds import ForeignKey

Variant = Literal["inner", "left", "limit"]

# A step against a foreign key multiplies rows. Only these targets keep that within reason.
FAN_OUT_FROM = {"customer", "customer_address", "customer_demographics", "item", *tpcds.FACTS}
FAN_OUT_SHARE = 0.12
LEFT_JOIN_SHARE = 0.25

# For each table, filters with {t} for the alias and {n} for a number from the range.
FILTERS: dict[str, list[tuple[str, range]]] = {
    "date_dim": [
        ("{t}.d_year = {n}", range(1998, 2003)),
        ("{t}.d_moy = {n}", range(1, 13)),
        ("{t}.d_month_seq = {n}", range(1180, 1230)),
    ],
    "time_dim": [("{t}.t_hour = {n}", range(8, 21))],
    "item": [
        ("{t}.i_manager_id = {n}", range(1, 101)),
        ("{t}.i_category_id = {n}", range(1, 11)),
        ("{t}.i_manufact_id = {n}", range(1, 1000)),
    ],
    "customer": [
        ("{t}.c_birth_year = {n}", range(1930, 1990)),
        ("{t}.c_birth_month = {n}", range(1, 13)),
    ],
    "customer_address": [
        ("{t}.ca_gmt_offset = -{n}", range(5, 11)),
        ("{t}.ca_street_number = {n}", range(1, 1000)),
    ],
    "customer_demographics": [
        ("{t}.cd_dep_count = {n}", range(7)),
        ("{t}.cd_purchase_estimate = {n}", range(500, 10001, 500)),
    ],
    "household_demographics": [("{t}.hd_dep_count = {n}", range(10))],
    "income_band": [("{t}.ib_upper_bound = {n}", range(10000, 200001, 10000))],
    "promotion": [("{t}.p_promo_sk < {n}", range(5, 60))],
    "store": [("{t}.s_market_id < {n}", range(3, 9))],
    "catalog_page": [("{t}.cp_catalog_number = {n}", range(1, 100))],
    "store_sales": [("{t}.ss_quantity < {n}", range(3, 30))],
    "catalog_sales": [("{t}.cs_quantity < {n}", range(3, 30))],
    "web_sales": [("{t}.ws_quantity < {n}", range(3, 30))],
    "store_returns": [("{t}.sr_return_quantity > {n}", range(30, 80))],
    "catalog_returns": [("{t}.cr_return_quantity > {n}", range(30, 80))],
    "web_returns": [("{t}.wr_return_quantity > {n}", range(30, 80))],
    "inventory": [("{t}.inv_quantity_on_hand < {n}", range(5, 100))],
}


@dataclass
class Alias:
    name: str
    table: str
    is_nullable: bool
    used_keys: set[ForeignKey] = field(default_factory=set)


class Walker:
    def __init__(self, schema: dict[str, list[str]]) -> None:
        self.schema = schema
        self.keys = tpcds.foreign_keys(schema)

    def query(self, size: int, variant: Variant, seed: int) -> str:
        rng = random.Random(f"{size} {variant} {seed}")
        aliases = [Alias("t0", rng.choice(tpcds.FACTS[:-1]), is_nullable=False)]
        joins = [self.step(aliases, variant, rng) for _ in range(size - 1)]
        filterable = [a for a in aliases if a.table in FILTERS and not a.is_nullable]
        filters = []
        for alias in rng.sample(filterable, min(len(filterable), rng.randint(2, 5))):
            template, numbers = rng.choice(FILTERS[alias.table])
            filters.append(template.format(t=alias.name, n=rng.choice(numbers)))
        body = f"FROM {aliases[0].table} t0 {' '.join(joins)} WHERE {' AND '.join(filters)}"
        # PostgreSQL removes a LEFT JOIN whose columns nobody reads.
        shown = [f"{a.name}.{self.schema[a.table][1]}" for a in aliases if a.is_nullable]
        if variant != "limit":
            return f"SELECT {', '.join(f'count({column})' for column in ['*', *shown])} {body}"
        leader = rng.choice([aliases[0], rng.choice(aliases)])
        key = f"{leader.name}.{tpcds.primary_key(leader.table, self.schema)[0]}"
        return f"SELECT {key}, t0.{self.schema[aliases[0].table][1]} {body} ORDER BY {key} LIMIT 10"

    def step(self, aliases: list[Alias], variant: Variant, rng: random.Random) -> str:
        """Joins one more alias to a random earlier one."""
        is_left = variant == "left" and rng.random() < LEFT_JOIN_SHARE
        # An inner join to a nullable alias would turn its LEFT JOIN into an inner one.
        sources = [alias for alias in aliases if is_left or not alias.is_nullable]
        unused = [
            (alias, key) for alias in sources for key in self.keys if key not in alias.used_keys
        ]
        along = [(alias, key) for alias, key in unused if key.table == alias.table]
        against = [
            (a, key) for a, key in unused if key.target == a.table and a.table in FAN_OUT_FROM
        ]
        fans_out = not along or (bool(against) and rng.random() < FAN_OUT_SHARE)
        source, key = rng.choice(against if fans_out else along)
        new = Alias(f"t{len(aliases)}", key.table if fans_out else key.target, is_left, {key})
        source.used_keys.add(key)
        aliases.append(new)
        child, parent = (new, source) if fans_out else (source, new)
        pairs = zip(key.columns, key.target_columns, strict=True)
        condition = " AND ".join(f"{child.name}.{a} = {parent.name}.{b}" for a, b in pairs)
        return f"{'LEFT ' if is_left else ''}JOIN {new.table} {new.name} ON {condition}"
