"""qjoin beside extensions that hook the same places, loaded in either order."""

import psycopg
import pytest
from checks import assert_same_rows, checked_search, corrected, searches

from harness import cases, shapes
from harness.cluster import temporary_cluster
from harness.plans import nodes

CHAIN = shapes.query("chain", 12)


def loaded(server, *libraries):
    """A session that has loaded qjoin and one of tests/neighbours, in this order."""
    [name] = set(libraries) - {"qjoin"}
    server.add_library(name)
    server.psql(shapes.NODE_TABLE)
    session = server.connect()
    session.run("".join(f"LOAD '{each}';" for each in libraries) + "SET qjoin.enabled = on")
    return session


def methods(session, query):
    plan = session.explain(query)["Plan"]
    return {node["Node Type"] for node in nodes(plan) if "Join Type" in node}


@pytest.mark.parametrize("libraries", [("probe", "qjoin"), ("qjoin", "probe")])
def test_another_join_search_hook_gets_real_relations_and_qjoin_the_whole_join(
    plain_server, libraries
):
    with loaded(plain_server, *libraries) as session:
        assert [search["Relations"] for search in searches(session, CHAIN)] == [12]
        assert bool(session.notices) == (libraries[0] == "qjoin")
        checked_search(session, CHAIN)
        assert_same_rows(session, CHAIN)
        session.run("SET qjoin.min_relations = 99")
        assert_same_rows(session, CHAIN)
        assert max(int(notice.split()[1]) for notice in session.notices) == 8


@pytest.mark.parametrize("libraries", [("hinter", "qjoin"), ("qjoin", "hinter")])
def test_a_hinted_statement_gets_its_hints_and_any_other_the_whole_search(plain_server, libraries):
    with loaded(plain_server, *libraries) as session:
        assert methods(session, f"/*+ merge */ {CHAIN}") == {"Merge Join"}
        for query in [CHAIN, f"{CHAIN} AND n0.a::text <> '/*+ text */'"]:
            assert methods(session, query) != {"Merge Join"}
            assert [search["Relations"] for search in searches(session, query)] == [12]
        session.set({"hinter.all": "on"})
        assert methods(session, CHAIN) == {"Merge Join"}
        assert "QJoin Order" not in session.explain_text(CHAIN)


def test_a_hint_comment_means_nothing_without_an_extension_that_reads_it(db):
    assert checked_search(db, f"/*+ merge */ {CHAIN}")["Relations"] == 12


def test_a_plan_that_another_planner_threw_away_has_no_report(plain_server):
    with loaded(plain_server, "replacer", "qjoin") as session:
        for least in [2, 99]:
            session.set({"qjoin.min_relations": least})
            assert session.explain(CHAIN).keys() == {"Plan"}


@pytest.mark.parametrize("libraries", ["pgaudit,qjoin", "qjoin,pgaudit"])
def test_audit_records_are_those_of_a_server_without_qjoin(debian_server, libraries):
    def audit(preloaded, enabled):
        settings = {"shared_preload_libraries": preloaded, "qjoin.enabled": enabled}
        with temporary_cluster(settings) as cluster, cluster.connect() as session:
            session.run(f"""{shapes.NODE_TABLE};
                PREPARE removes AS DELETE FROM node USING node n WHERE n.id = node.a AND n.b = 1;
                PREPARE reads AS SELECT id FROM node JOIN node n USING (id)""")
            session.set({"pgaudit.log": "ddl,write"})
            for statement in ["EXECUTE removes", "CREATE TABLE made AS EXECUTE reads"]:
                has_section = "QJoin Order" in session.explain_text(statement, "ANALYZE")
                assert has_section == (enabled == "on")
            return [
                line.partition("AUDIT: ")[2]
                for line in cluster.log().splitlines()
                if "AUDIT" in line
            ]

    expected = audit("pgaudit", "off")
    assert {record.split(",")[3] for record in expected} == {"WRITE", "DDL"}
    assert audit(libraries, "off") == audit(libraries, "on") == expected


def test_another_statistics_hook_is_asked_while_scans_are_planned_anew(plain_server):
    with loaded(plain_server, "statistician", "qjoin") as session:
        session.run(cases.read("skewed-foreign-key-small-parent").setup)
        assert corrected(session, cases.read("skewed-foreign-key-small-parent").query)
        assert "called through another hook None" in session.notices


def test_a_pin_says_that_it_cannot_reach_a_replaced_plan(plain_server):
    plain_server.psql("CREATE EXTENSION qjoin")
    with (
        loaded(plain_server, "replacer", "qjoin") as session,
        pytest.raises(psycopg.errors.InvalidParameterValue, match="has replaced its plan"),
    ):
        session.run("SELECT qjoin.pin(%s, 'n0, n1')", shapes.query("chain", 2))
