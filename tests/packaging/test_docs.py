import re

import pytest
from checks import wait_until

from harness import snowflake
from harness.cluster import REPOSITORY, temporary_cluster

TUNING = REPOSITORY / "docs/tuning.md"
PAGES = [*sorted(REPOSITORY.glob("*.md")), *sorted((REPOSITORY / "docs").glob("*.md"))]
NEXT_BLOCK = "-- the next block"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def is_shown(shown, output):
    """Each line is in the output, in this order. `...` is anything, and a decimal any number."""
    lines = iter(" ".join(line.split()) for line in output.splitlines())
    for line in shown.splitlines():
        pieces = [re.escape(piece) for piece in " ".join(line.split()).split("...")]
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
    outputs = cluster.psql(f"{start}\n{script}", database).split(NEXT_BLOCK)[1:]
    for (kind, text), before in zip(found[1:], outputs, strict=False):
        assert kind == "sql" or is_shown(text, before), before
    return "".join(outputs)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "sql") and page != TUNING],
    ids=lambda page: page.name,
)
def test_the_sql_examples_print_what_the_page_shows(cluster, snowflake_database, page):
    cluster.psql(
        f"CREATE DATABASE shop TEMPLATE {snowflake_database} STRATEGY file_copy; CREATE ROLE analyst"
    )
    try:
        examples = "".join(blocks(page, "sql"))
        start = "DROP EXTENSION qjoin;" * ("CREATE EXTENSION" in examples)
        if "qjoin.rescue = on" in examples:
            start += "SET qjoin.debug_work_clock = on;"
        assert run_examples(cluster, page, "shop", start).strip()
    finally:
        cluster.psql("DROP DATABASE shop; DROP ROLE analyst")
        # A page switches qjoin off and on again, which reaches new sessions a moment later.
        wait_until(lambda: cluster.psql("SHOW qjoin.suspend") == "off\n")


@pytest.mark.soak
def test_the_tuning_page_leads_from_a_slow_query_to_a_pin_and_back():
    with temporary_cluster({"shared_preload_libraries": "pg_stat_statements,qjoin"}) as cluster:
        cluster.psql(f"CREATE EXTENSION qjoin; {snowflake.SCRIPT}")
        assert "winner, pinned as 1" in run_examples(cluster, TUNING, "postgres")
        assert cluster.psql("SELECT count(*) FROM qjoin.pins") == "0\n"


def test_the_reference_has_every_argument_and_column(db):
    manual = "".join(
        (REPOSITORY / f"docs/{page}.md").read_text()
        for page in ["tuning", "rescue", "automatic-tuning"]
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
