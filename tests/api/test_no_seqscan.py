"""The label `no_seqscan:`, which a pin, a remembered plan and a trial can have."""

import psycopg
import pytest
from checks import assert_same_rows, corrected, cost, load_facts, pin, pin_used

from harness.plans import nodes

# Each filter keeps so many rows that the planner passes over its index.
JOIN = "SELECT count(*), max(note) FROM item JOIN fact ON fact.item_id = item.id WHERE item.id > 5"
LABELLED = "no_seqscan: fact, hash item"


@pytest.fixture
def db(db):
    load_facts(db)
    return db


def read_in_sequence(session, query):
    plan = session.explain(query)["Plan"]
    return {node["Relation Name"] for node in nodes(plan) if node["Node Type"] == "Seq Scan"}


@pytest.mark.parametrize("plan", [LABELLED, "serial: NO_SEQSCAN: stock"])
def test_a_pin_reads_by_index(db, plan):
    assert read_in_sequence(db, JOIN) == {"item", "fact"}
    pin(db, JOIN, plan)
    assert read_in_sequence(db, JOIN) == set()
    assert_same_rows(db, JOIN)


def test_a_table_without_an_index_costs_what_it_did_and_is_not_compiled(db):
    db.run("DROP INDEX fact_item_id_idx")
    before = cost(db, JOIN)
    pin(db, JOIN, LABELLED)
    assert read_in_sequence(db, JOIN) == {"fact"}
    assert before < cost(db, JOIN) < 2 * before
    assert "JIT" not in db.explain(JOIN)


def test_it_holds_for_partitions_and_subqueries(db):
    db.run("""CREATE TABLE parts (id int PRIMARY KEY, n int) PARTITION BY HASH (id);
              CREATE TABLE part0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
              CREATE TABLE part1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
              INSERT INTO parts SELECT id, id FROM item; ANALYZE parts""")
    query = f"{JOIN} AND fact.id < (SELECT sum(n) FROM parts WHERE id > 5)"
    assert {"part0", "part1"} <= read_in_sequence(db, query)
    pin(db, query, LABELLED)
    assert read_in_sequence(db, query) == set()


def test_it_holds_for_a_table_whose_estimate_is_corrected(db):
    query = f"{JOIN} AND grade < 2 AND twin < 2"
    pin(db, query, LABELLED)
    assert "item" in corrected(db, query)
    assert read_in_sequence(db, query) == set()


def test_a_function_that_planning_calls_is_not_affected(db):
    db.run("""CREATE FUNCTION plan_inside() RETURNS text VOLATILE LANGUAGE plpgsql AS $$
              DECLARE line text;
              BEGIN
                  EXECUTE 'EXPLAIN (COSTS OFF) SELECT * FROM item WHERE id > 5' INTO line;
                  RETURN current_setting('enable_seqscan') || ', ' || line;
              END $$;
              CREATE FUNCTION folded() RETURNS text IMMUTABLE LANGUAGE plpgsql
              AS 'BEGIN RETURN plan_inside(); END'""")
    query = JOIN.replace("count(*)", "folded()")
    pin(db, query, LABELLED)
    assert pin_used(db, query) and db.rows(query)[0][0] == "on, Seq Scan on item"


def test_an_error_in_planning_leaves_nothing_behind(db):
    db.run("""CREATE FUNCTION inverse(int) RETURNS int STABLE LANGUAGE plpgsql
              AS 'BEGIN RETURN 1 / $1; END'""")
    query = JOIN + " AND item.id > inverse({})"
    pin(db, query.format(1), LABELLED)
    with pytest.raises(psycopg.errors.DivisionByZero):
        db.explain(query.format(0))
    assert read_in_sequence(db, JOIN) == {"item", "fact"}
