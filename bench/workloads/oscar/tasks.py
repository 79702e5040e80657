"""Twelve things that shoppers, partners and staff do. All of them only read."""

from collections.abc import Callable
from random import Random
from typing import Any

from django.apps import apps
from django.test import Client

from bench.workloads.oscar.data import CATEGORIES, PRODUCTS, RANGES, SURNAMES, USERS, WORDS

STAFF = USERS
# These work for partners of very different sizes.
PARTNER_USERS = [USERS - partner for partner in [1, 2, 5, 12, 20, 30]]
PAGE_SIZE = 20
ORDER_SEARCH = "/dashboard/orders/?order_number="


def skewed(rng: Random, count: int, power: int = 3) -> int:
    """A number below `count`. Small ones are likelier, as they are in the data."""
    return int(count * rng.random() ** power)


def word(rng: Random) -> str:
    return f"w{skewed(rng, WORDS, 2)}x"


def surname(rng: Random) -> str:
    return f"Last{rng.randrange(SURNAMES)}"


class Tasks:
    """Each task draws its values from the generator that it is given."""

    def __init__(self) -> None:
        self.products = apps.get_model("catalogue.Product").objects
        self.categories = apps.get_model("catalogue.Category").objects
        self.ranges = apps.get_model("offer.Range").objects
        self.clients = {}
        for user in apps.get_model("auth.User").objects.filter(id__in=[STAFF, *PARTNER_USERS]):
            self.clients[user.id] = Client()
            self.clients[user.id].force_login(user)

    def all(self) -> list[Callable[[Random], None]]:
        return [
            self.category_products,
            self.by_attributes,
            self.range_products,
            self.range_contains,
            self.ranges_of_product,
            self.product_search,
            self.partner_products,
            self.partner_orders,
            self.orders_by_name,
            self.orders_by_sku,
            self.orders_by_title_and_voucher,
            self.reviews_by_name,
        ]

    def visit(self, user: int, url: str) -> None:
        response = self.clients[user].get(url)
        # A search with one hit redirects to it.
        if response.status_code not in (200, 302):
            raise RuntimeError(f"{url} answered with status {response.status_code}")

    def some_product(self, rng: Random) -> Any:
        return self.products.get(id=1 + skewed(rng, PRODUCTS))

    def some_range(self, rng: Random) -> Any:
        return self.ranges.get(id=rng.randint(1, RANGES))

    def category_products(self, rng: Random) -> None:
        category = self.categories.get(id=1 + skewed(rng, CATEGORIES))
        products = self.products.browsable().base_queryset()
        products = products.filter(categories__in=category.get_descendants_and_self())
        list(products.distinct()[:PAGE_SIZE])

    def by_attributes(self, rng: Random) -> None:
        brand = f"v{skewed(rng, 300)}"
        colour = f"v{skewed(rng, 12)}"
        list(self.products.filter_by_attributes(brand=brand, colour=colour).browsable()[:PAGE_SIZE])

    def range_products(self, rng: Random) -> None:
        list(self.some_range(rng).all_products()[:PAGE_SIZE])

    def range_contains(self, rng: Random) -> None:
        self.some_range(rng).contains_product(self.some_product(rng))

    def ranges_of_product(self, rng: Random) -> None:
        list(self.ranges.contains_product(self.some_product(rng)))

    def product_search(self, rng: Random) -> None:
        self.visit(STAFF, f"/dashboard/catalogue/?title={word(rng)}")

    def partner_products(self, rng: Random) -> None:
        self.visit(rng.choice(PARTNER_USERS), "/dashboard/catalogue/")

    def partner_orders(self, rng: Random) -> None:
        self.visit(rng.choice(PARTNER_USERS), "/dashboard/orders/")

    def orders_by_name(self, rng: Random) -> None:
        self.visit(STAFF, f"{ORDER_SEARCH}&name={surname(rng)}")

    def orders_by_sku(self, rng: Random) -> None:
        self.visit(STAFF, f"{ORDER_SEARCH}&partner_sku=S{1 + skewed(rng, PRODUCTS, 4)}")

    def orders_by_title_and_voucher(self, rng: Random) -> None:
        self.visit(STAFF, f"{ORDER_SEARCH}&product_title={word(rng)}&voucher=V{skewed(rng, 100)}")

    def reviews_by_name(self, rng: Random) -> None:
        self.visit(STAFF, f"/dashboard/reviews/?name={surname(rng)}&status=1")
