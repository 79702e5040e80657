import re

import pytest

from harness import snowflake
from harness.cluster import REPOSITORY, temporary_cluster

TUNING = REPOSITORY / "docs/tuning.md"
PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "sql") and page != TUNING],
    ids=lambda page: page.name,
)
def test_the_sql_examples_run(cluster, snowflake_database, page):
    cluster.psql(
        f"CREATE DATABASE shop TEMPLATE {snowflake_database} STRATEGY file_copy; CREATE ROLE analyst"
    )
    examples = "\n".join(blocks(page, "sql"))
    try:
        start = "DROP EXTENSION qjoin;" if "CREATE EXTENSION" in examples else ""
        assert cluster.psql(start + examples, "shop")
    finally:
        cluster.psql("DROP DATABASE shop; DROP ROLE analyst")


def test_the_tuning_page_leads_from_a_slow_query_to_a_pin_and_back():
    with temporary_cluster({"shared_preload_libraries": "pg_stat_statements,qjoin"}) as cluster:
        cluster.psql(f"CREATE EXTENSION qjoin; {snowflake.SCRIPT}")
        assert "winner, pinned as 1" in cluster.psql("\n".join(blocks(TUNING, "sql")))
        assert cluster.psql("SELECT count(*) FROM qjoin.pins") == "0\n"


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
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^):#]+)[#)]", page.read_text())
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []
