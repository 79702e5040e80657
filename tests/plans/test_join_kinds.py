import pytest
from checks import assert_same_rows, checked_search, searches

SOURCES = {
    "left": "a LEFT JOIN b ON b.id = a.x LEFT JOIN c ON c.id = b.x JOIN d ON d.id = a.y",
    "right": "a RIGHT JOIN b ON b.id = a.x RIGHT JOIN c ON c.x = b.id",
    "full": "a FULL JOIN b ON b.id = a.x JOIN d ON d.id = coalesce(a.y, b.y)",
    "full of joins": "(a JOIN d ON d.id = a.y) FULL JOIN (b JOIN c ON c.id = b.x) ON a.x = b.id",
    "only bushy": "(a JOIN d ON d.id = a.y) LEFT JOIN (b JOIN c ON c.id = b.x) ON a.x = b.id",
    "non-strict": "a LEFT JOIN b ON b.id = a.x LEFT JOIN c ON c.id = coalesce(b.x, 1)",
    "semi": "a JOIN b ON b.id = a.x WHERE EXISTS (SELECT FROM c WHERE c.x = b.id)",
    "semi of a join": "a WHERE a.x IN (SELECT c.x FROM c JOIN d ON d.id = c.y)",
    "anti": "a JOIN c ON c.id = a.x WHERE NOT EXISTS (SELECT FROM d WHERE d.x = a.id)",
    "lateral": "a JOIN b ON b.id = a.x, LATERAL generate_series(a.y, b.y) n",
    "three tables": "a, b, d WHERE a.x + b.x = d.x",
    "left on two": "a CROSS JOIN d LEFT JOIN b ON b.id = a.x + d.x",
    "disconnected": "a JOIN b ON b.id = a.x, d JOIN e ON e.id = d.x",
}


@pytest.mark.parametrize("kind", SOURCES)
def test_qjoin_orders_it_and_the_rows_match(db, kind):
    query = f"SELECT * FROM {SOURCES[kind]}"
    for solver in ["exact", "anneal", "greedy"]:
        for cost_model in ["postgres", "cout"]:
            db.set({"qjoin.solver": solver, "qjoin.cost_model": cost_model})
            searches(db, query)
            checked_search(db, query)
            assert_same_rows(db, query)


@pytest.mark.parametrize("kind", SOURCES)
def test_the_models_energy_tracks_the_plans_cost(db, kind):
    explained = db.explain(f"SELECT * FROM {SOURCES[kind]}")
    assert explained["QJoin"][0]["Energy"] == pytest.approx(
        explained["Plan"]["Total Cost"], rel=0.2
    )


def test_a_right_hand_side_of_several_tables_is_a_sub_join(db):
    order = checked_search(db, f"SELECT * FROM {SOURCES['only bushy']}")["Order"]
    assert "(b, c)" in order or "(c, b)" in order
