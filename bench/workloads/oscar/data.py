"""The shop's seeded rows. Words, categories, partners, buyers and products are all skewed."""

from django.apps import apps
from django.core.management import call_command
from django.db import connection

PRODUCTS = 40_000
ORDERS = 50_000
# The last user is the shop's staff. Each of the users before that one works for a partner.
USERS = 15_000
PARTNERS = 30
CATEGORIES = 320
RANGES = 20
WORDS = 2000
SURNAMES = 2000

WORD = f"'w' || floor({WORDS} * random() ^ 3) || 'x'"
# Several of Oscar's tables are filled from each of these. The column `luck` is a random number.
DRAFTS = f"""
CREATE TEMP TABLE products AS
    SELECT i, {WORD} || ' ' || {WORD} AS title, 21 + floor(300 * random() ^ 3)::int AS category,
           random() AS luck, 1 + floor({PARTNERS} * random() ^ 3)::int AS partner,
           CASE WHEN i % 10 IN (2, 3, 4) THEN i / 10 * 10 + 1 END AS parent,
           timestamptz '2021-01-01' + i * interval '1 hour' AS created
    FROM generate_series(1, {PRODUCTS}) i;
CREATE TEMP TABLE orders AS
    SELECT i, 1 + floor({USERS} * random() ^ 2)::int AS buyer, random() AS luck,
           timestamptz '2021-01-01' + i * interval '45 min' AS placed,
           CASE WHEN i > {ORDERS - 300} THEN 'Pending' WHEN i % 33 = 0 THEN 'Cancelled'
                ELSE 'Complete' END AS status
    FROM generate_series(1, {ORDERS}) i;
CREATE TEMP TABLE lines AS
    SELECT line.*, title, partner
    FROM (SELECT orders.*, 1 + floor({PRODUCTS} * random() ^ 4)::int AS product
          FROM orders, generate_series(0, floor(5 * luck ^ 2)::int)) line
    JOIN products ON products.i = product
    ORDER BY line.i, product
"""


def series(count: int) -> str:
    return f"generate_series(1, {count}) i"


def fill(model: str, source: str, /, **columns: object) -> None:
    """INSERT ... SELECT into a model's table. Columns that are not named get the model's defaults."""
    table = apps.get_model(model)._meta
    cursor = connection.cursor()
    for field in table.local_concrete_fields:
        if field.column in columns or field.null or field.primary_key:
            continue
        if "Date" in field.get_internal_type():
            default = "2025-01-01"
        else:
            default = field.get_db_prep_save(field.get_default(), connection)
        columns[field.column] = cursor.mogrify("%s", [default]).decode()
    names = ", ".join(f'"{name}"' for name in columns)
    values = ", ".join(str(value) for value in columns.values())
    cursor.execute(f"INSERT INTO {table.db_table} ({names}) SELECT {values} FROM {source}")


def fill_people() -> None:
    fill(
        "auth.User",
        series(USERS),
        id="i",
        username="'user' || i",
        email="'user' || i || '@example.com'",
        is_staff=f"i = {USERS}",
        is_superuser=f"i = {USERS}",
        first_name="'First' || i % 300",
        last_name=f"'Last' || i % {SURNAMES}",
    )
    fill(
        "address.Country",
        series(1),
        iso_3166_1_a2="'GB'",
        printable_name="'UK'",
        is_shipping_country="true",
    )
    fill("partner.Partner", series(PARTNERS), id="i", code="'p' || i", name="'Partner ' || i")
    fill("partner.Partner_users", series(PARTNERS), partner_id="i", user_id=f"{USERS} - i")
    fill(
        "auth.User_user_permissions",
        f"{series(PARTNERS)}, auth_permission WHERE codename = 'dashboard_access'",
        user_id=f"{USERS} - i",
        permission_id="auth_permission.id",
    )


def fill_catalogue() -> None:
    fill("catalogue.ProductClass", series(6), id="i", name="'Class ' || i", slug="'class' || i")
    # The first 20 categories have 15 children each.
    fill(
        "catalogue.Category",
        series(CATEGORIES),
        id="i",
        name="'Category ' || i",
        slug="'c' || i",
        depth="1 + (i > 20)::int",
        numchild="15 * (i <= 20)::int",
        path="""CASE WHEN i <= 20 THEN '' ELSE lpad((1 + (i - 21) / 15)::text, 4, '0') END
                || lpad(i::text, 4, '0')""",
    )
    fill(
        "catalogue.Product",
        "products",
        id="i",
        title="title",
        slug="'p' || i",
        upc="'U' || i",
        parent_id="parent",
        is_public="luck > .04",
        structure="CASE WHEN parent > 0 THEN 'child' WHEN i % 10 = 1 THEN 'parent' ELSE 'standalone' END",
        date_created="created",
        date_updated="created",
        product_class_id="CASE WHEN parent IS NULL THEN 1 + category / 60 END",
    )
    fill(
        "catalogue.ProductCategory",
        """products, LATERAL (SELECT category UNION SELECT 21 + i % 300 WHERE luck > .6) listed(k)
           WHERE parent IS NULL""",
        product_id="i",
        category_id="k",
    )
    fill(
        "catalogue.ProductAttribute",
        series(24),
        id="i",
        product_class_id="1 + (i - 1) / 4",
        name="'Attribute ' || i",
        code="(ARRAY['brand', 'colour', 'size', 'material'])[1 + (i - 1) % 4]",
    )
    fill(
        "catalogue.ProductAttributeValue",
        "products, generate_series(1, 4) k WHERE parent IS NULL ORDER BY i, k",
        product_id="i",
        attribute_id="category / 60 * 4 + k",
        value_text="'v' || floor((ARRAY[300, 12, 6, 20])[k] * random() ^ 3)",
    )
    fill(
        "partner.StockRecord",
        "products WHERE i % 10 <> 1",
        id="i",
        product_id="i",
        partner_id="partner",
        partner_sku="'S' || i",
        price="round((5 + 200 * luck ^ 3)::numeric, 2)",
        num_in_stock="i % 50",
    )
    fill(
        "reviews.ProductReview",
        "lines WHERE luck > .8 GROUP BY product, buyer ORDER BY min(placed)",
        product_id="product",
        user_id="buyer",
        score="1 + buyer % 5",
        title="'Review'",
        status="(min(i) % 20 > 0)::int",
        date_created="min(placed)",
    )


def fill_orders() -> None:
    for address in ["order.ShippingAddress", "order.BillingAddress"]:
        fill(
            address,
            "orders",
            id="i",
            first_name="'First' || buyer % 300",
            last_name=f"'Last' || buyer % {SURNAMES}",
            line1="'Street'",
            country_id="'GB'",
        )
    fill(
        "order.Order",
        "orders",
        id="i",
        number="100000 + i",
        user_id="buyer",
        shipping_address_id="i",
        billing_address_id="i",
        status="status",
        date_placed="placed",
        total_incl_tax="round((300 * luck)::numeric, 2)",
        total_excl_tax="round((250 * luck)::numeric, 2)",
        site_id=1,
    )
    fill(
        "order.Line",
        "lines",
        order_id="i",
        product_id="product",
        partner_id="partner",
        partner_sku="'S' || product",
        title="title",
        upc="'U' || product",
        status="status",
        num_allocated=0,
        line_price_incl_tax=20,
        line_price_excl_tax=20,
        line_price_before_discounts_incl_tax=20,
        line_price_before_discounts_excl_tax=20,
    )
    fill(
        "order.OrderDiscount",
        "orders WHERE i % 7 = 0",
        order_id="i",
        voucher_code="'V' || floor(100 * random() ^ 3)",
    )


def fill_ranges() -> None:
    pairs = f"products, generate_series(1, {RANGES}) k"
    fill(
        "offer.Range",
        series(RANGES),
        id="i",
        name="'Range ' || i",
        slug="'r' || i",
        is_public="true",
    )
    fill(
        "offer.RangeProduct", f"{pairs} WHERE random() < .03 / k ^ 2", range_id="k", product_id="i"
    )
    fill(
        "offer.Range_excluded_products",
        f"{pairs} WHERE random() < .0005",
        range_id="k",
        product_id="i",
    )
    fill(
        "offer.Range_included_categories",
        f"{series(RANGES)} WHERE i % 2 = 0",
        range_id="i",
        category_id="CASE WHEN i % 4 = 0 THEN i ELSE 20 + i * 9 END",
    )


def load() -> None:
    """Creates and fills Oscar's tables in an empty database. It needs a superuser."""
    call_command("migrate", verbosity=0)
    # A replica does not check foreign keys, which would take most of the time.
    connection.cursor().execute(
        f"SET session_replication_role = replica; SELECT setseed(0.3); {DRAFTS}"
    )
    fill_people()
    fill_catalogue()
    fill_orders()
    fill_ranges()
