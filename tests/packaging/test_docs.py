import re

import pytest
from checks import wait_until

from harness import snowflake
from harness.cluster import REPOSITORY, temporary_cluster

README = REPOSITORY / "README.md"
OPERATIONS = REPOSITORY / "docs/operations.md"
STATEMENTS = REPOSITORY / "docs/statements.md"
TUNING = REPOSITORY / "docs/tuning.md"
PAGES = [*sorted(REPOSITORY.glob("*.md")), *sorted((REPOSITORY / "docs").glob("*.md"))]
NEXT_BLOCK = "-- the next block"
AS_TABLES = "\\pset format aligned\n\\pset tuples_only off\n"
WORK_CLOCK = "SET qjoin.debug_work_clock = on;"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def squeezed(line):
    """Without the padding and the length of rules, which depend on the widest value."""
    return re.sub(r"--+", "--", " ".join(line.split()))


def is_shown(shown, output):
    """Each line is in the output, in this order. `...` is anything, and a decimal any number."""
    lines = iter(squeezed(line) for line in output.splitlines())
    for line in shown.splitlines():
        pieces = [re.escape(piece) for piece in squeezed(line).split("...")]
        pattern = re.sub(r"\d+\\\.\d+", r"[\\d.]+", ".*".join(pieces))
        if pieces != ["", ""] and not any(re.fullmatch(pattern, each) for each in lines):
            return False
    return True


def test_shown_output_is_compared():
    assert is_shown(" a ... 1.5 ms\n ...\n c", "a b 20.25 ms\nc")
    assert not is_shown("rows=1", "rows=10") and not is_shown("b\na", "a\nb")


def run_examples(cluster, page, database, start=""):
    found = re.findall(r"^```(sql|text)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    script = "".join(f"\\echo {NEXT_BLOCK}\n{text * (kind == 'sql')}" for kind, text in found)
    if any("-+-" in text for text in blocks(page, "text")):
        start += f"\n{AS_TABLES}"
    outputs = cluster.psql(f"{start}\n{script}", database).split(NEXT_BLOCK)[1:]
    for (kind, text), before in zip(found[1:], outputs, strict=False):
        assert kind == "sql" or is_shown(text, before), before
    return "".join(outputs)


@pytest.fixture
def shop(cluster, snowflake_database):
    cluster.psql(f"CREATE DATABASE shop TEMPLATE {snowflake_database} STRATEGY file_copy")
    yield "shop"
    cluster.psql("DROP DATABASE shop")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "sql") and page not in (README, OPERATIONS, TUNING)],
    ids=lambda page: page.name,
)
def test_the_sql_examples_print_what_the_page_shows(cluster, shop, page):
    examples = "".join(blocks(page, "sql"))
    start = ""
    if "CREATE EXTENSION" in examples:
        start += "DROP EXTENSION qjoin;"
    if "qjoin.rescue = on" in examples:
        start += WORK_CLOCK
    assert run_examples(cluster, page, shop, start).strip()


def test_the_readme_runs_in_an_empty_database(cluster):
    cluster.psql("CREATE DATABASE blank TEMPLATE template0")
    try:
        output = run_examples(cluster, README, "blank", WORK_CLOCK)
    finally:
        cluster.psql("DROP DATABASE blank")
    (ratio,) = re.findall(r"^ +41 \| +([\d.]+) \|", output, re.MULTILINE)
    assert float(ratio) < 0.5


def test_the_rollout_ends_in_a_table_that_fits_a_terminal(cluster, shop):
    """The page changes the server's settings, and its last query shows another page's example."""
    workload = blocks(STATEMENTS, "sql")[0]
    (report,) = [block for block in blocks(OPERATIONS, "sql") if "stock_ratio" in block]
    long_text = "SELECT count(*)\nFROM city JOIN country ON country.id = city.country_id;"
    try:
        run_examples(cluster, OPERATIONS, shop, workload)
        cluster.psql(f"SET qjoin.stock_share = 0.5; {long_text * 40}", shop)
        table = cluster.psql(AS_TABLES + report, shop)
    finally:
        cluster.psql("ALTER SYSTEM RESET qjoin.suspend; ALTER SYSTEM RESET qjoin.stock_share;")
        cluster.psql("SELECT pg_reload_conf()")
        # A reload reaches new sessions a moment later.
        settings = "SHOW qjoin.suspend; SHOW qjoin.stock_share"
        wait_until(lambda: cluster.psql(settings) == "off\n0\n")
    assert "SELECT count(*) FROM city" in table
    assert max(len(line) for line in table.splitlines()) <= 80


@pytest.mark.soak
def test_the_tuning_page_leads_from_a_slow_query_to_a_pin_and_back():
    with temporary_cluster({"shared_preload_libraries": "pg_stat_statements,qjoin"}) as cluster:
        cluster.psql(f"CREATE EXTENSION qjoin; {snowflake.SCRIPT}")
        assert "winner, pinned as 1" in run_examples(cluster, TUNING, "postgres")
        assert cluster.psql("SELECT count(*) FROM qjoin.pins") == "0\n"


def test_the_reference_has_every_argument_and_column(db):
    manual = "".join(
        (REPOSITORY / f"docs/{page}.md").read_text() for page in ["tuning", "rescue", "statements"]
    )
    names = db.rows(
        """SELECT unnest(proargnames) FROM pg_proc WHERE oid = 'qjoin.tune'::regproc UNION
           SELECT attname FROM pg_attribute
           WHERE attrelid = ANY ('{qjoin.pins, qjoin.rescues, qjoin.statements}'::regclass[])"""
    )
    assert [name for (name,) in names if not re.search(rf"^\| [^|]*`{name}\b", manual, re.M)] == []


def test_the_json_examples_are_graphs(db):
    examples = blocks(REPOSITORY / "docs/graph-format.md", "json")
    assert examples and all(
        db.value("SELECT cost FROM qjoin.solve(%s)", text) > 0 for text in examples
    )


def test_every_setting_and_function_is_documented(db):
    manual = "".join(page.read_text() for page in PAGES)
    names = db.rows(
        """SELECT name FROM pg_settings WHERE name ~ '^qjoin'
           UNION SELECT 'qjoin.' || proname FROM pg_proc WHERE pronamespace = 'qjoin'::regnamespace"""
    )
    assert len(names) > 20 and [name for (name,) in names if name not in manual] == []


def test_links_lead_somewhere():
    def exists(page, file, anchor):
        target = page.parent / file if file else page
        if not anchor:
            return target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]

    link = r"\]\(([^):#]*)#?([^):]*)\)"
    links = [(page, *found) for page in PAGES for found in re.findall(link, page.read_text())]
    assert links and [each for each in links if not exists(*each)] == []
