-- Seven queries over sql/snowflake.sql. The first five run with rescue off, as it is by default: a large
-- join, a wrong estimate, a hidden join, a measured gain, and one to tune. The others need qjoin.rescue:
-- a runaway, and one that is tuned automatically.
CREATE EXTENSION qjoin;

CREATE VIEW report AS
SELECT count(*) AS sales, min(region.name) AS first_region
FROM sale
JOIN customer ON customer.id = sale.customer_id
JOIN city ON city.id = customer.city_id
JOIN country ON country.id = city.country_id
JOIN region ON region.id = country.region_id
JOIN segment ON segment.id = customer.segment_id
JOIN store ON store.id = sale.store_id
JOIN district ON district.id = store.district_id
JOIN employee ON employee.id = sale.employee_id
JOIN team ON team.id = employee.team_id
JOIN promotion ON promotion.id = sale.promotion_id
JOIN campaign ON campaign.id = promotion.campaign_id
JOIN day ON day.id = sale.day_id
JOIN month ON month.id = day.month_id
JOIN channel ON channel.id = sale.channel_id
JOIN product ON product.id = sale.product_id
JOIN category ON category.id = product.category_id
JOIN department ON department.id = category.department_id
JOIN brand ON brand.id = product.brand_id
JOIN maker ON maker.id = brand.maker_id
WHERE maker.name = 'maker 7' AND department.name = 'department 3' AND month.grade < 50;

-- The join tree of a plan, written as qjoin writes it: larger side first, sub-joins in parentheses.
CREATE FUNCTION join_tree(plan jsonb) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN coalesce(plan->>'Alias', (
        SELECT string_agg(CASE WHEN place > 1 AND tree LIKE '%,%' THEN '(' || tree || ')' ELSE tree END,
                          ', ' ORDER BY place)
        FROM (SELECT tree, row_number() OVER (ORDER BY regexp_count(tree, ',') DESC) AS place
              FROM jsonb_array_elements(plan->'Plans') AS child, join_tree(child) AS tree) AS sides));
END
$$;

CREATE FUNCTION measure(enabled text)
RETURNS TABLE (qjoin text, "join order" text, "estimated cost" numeric,
               "planning time (ms)" numeric, "run time (ms)" numeric, result text)
LANGUAGE plpgsql AS $$
DECLARE
    explained jsonb;
BEGIN
    PERFORM set_config('qjoin.enabled', enabled, true);
    -- This run also warms the caches for the timed one.
    EXECUTE 'SELECT report::text FROM report' INTO result;
    EXECUTE 'EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) TABLE report' INTO explained;
    explained := explained->0;
    RETURN QUERY SELECT enabled,
        coalesce(explained#>>'{QJoin,0,Order}', join_tree(explained->'Plan')),
        (explained#>>'{Plan,Total Cost}')::numeric,
        (explained->>'Planning Time')::numeric, (explained->>'Execution Time')::numeric, result;
END
$$;

\echo A join of 20 tables, with qjoin off and on.
\pset expanded on
\pset format wrapped
\pset columns 100
SELECT * FROM measure('off') UNION ALL SELECT * FROM measure('on');

\echo A wrong estimate: PostgreSQL guesses that each filter keeps 0.5% of the rows, and it keeps half.
CREATE VIEW guessed AS
SELECT count(*) FROM sale
JOIN customer ON customer.id = sale.customer_id
JOIN product ON product.id = sale.product_id
WHERE customer.grade / 50 = 0 AND product.grade / 50 = 0;

CREATE FUNCTION wait(view_name text, enabled text)
RETURNS TABLE (planner text, "wait (ms)" numeric, "corrected rows" text) LANGUAGE plpgsql AS $$
DECLARE
    explained jsonb;
BEGIN
    PERFORM set_config('qjoin.enabled', enabled, true);
    FOR run IN 1..2 LOOP
        EXECUTE format('EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) TABLE %I', view_name) INTO explained;
    END LOOP;
    explained := explained->0;
    RETURN QUERY SELECT coalesce('qjoin, ' || (explained#>>'{QJoin,0,Solver}'), 'stock'),
        (explained->>'Planning Time')::numeric + (explained->>'Execution Time')::numeric,
        string_agg(format('%s %s to %s', each->>'Aliases', each->'Rows Before', each->'Rows After'), ', ')
    FROM jsonb_array_elements(explained#>'{QJoin,0,Corrected Estimates}') AS each;
END
$$;

\pset expanded off
\pset format aligned
SELECT * FROM wait('guessed', 'off') UNION ALL SELECT * FROM wait('guessed', 'on');

\echo A hidden join: PostgreSQL sums up the sales of all customers, though the join wants five.
CREATE VIEW five_customers AS
SELECT customer.name, total.grades FROM customer
JOIN (SELECT customer_id, sum(grade) AS grades FROM sale GROUP BY customer_id) total
    ON total.customer_id = customer.id
WHERE customer.id <= 5;
SELECT * FROM wait('five_customers', 'off') UNION ALL SELECT * FROM wait('five_customers', 'on');
SET qjoin.enabled = on;
EXPLAIN (COSTS OFF) TABLE five_customers;
RESET qjoin.enabled;

\echo A measured gain: of 40 runs, qjoin.stock_share = 0.5 leaves about half to PostgreSQL.
CREATE VIEW last_sales AS
SELECT sale.id FROM sale
JOIN customer ON customer.id = sale.customer_id
JOIN city ON city.id = customer.city_id
WHERE lower(city.name) = 'city 7' ORDER BY sale.id DESC LIMIT 5;

SET qjoin.enabled = on;
SET qjoin.stock_share = 0.5;
DO $$ BEGIN
    FOR run IN 1..40 LOOP
        EXECUTE 'TABLE last_sales';
    END LOOP;
END $$;
RESET qjoin.stock_share;
SELECT query, calls, stock_calls, round(stock_ratio::numeric, 3) AS stock_ratio,
    round(stock_ratio_low::numeric, 3) AS low, round(stock_ratio_high::numeric, 3) AS high,
    round(saved_ms) AS saved_ms
FROM qjoin.statements WHERE query = 'TABLE last_sales';

\echo A query to tune: no planner can see that the function keeps one brand.
-- qjoin never runs a PL/pgSQL function a second time unless it is asked to, as qjoin.tune does.
CREATE FUNCTION is_recalled(brand int) RETURNS bool STABLE LANGUAGE plpgsql
AS 'BEGIN RETURN brand = 7; END';
CREATE VIEW recalled AS
SELECT sale.id FROM sale
JOIN product ON product.id = sale.product_id
JOIN brand ON brand.id = product.brand_id
WHERE is_recalled(brand.id) ORDER BY sale.id DESC LIMIT 20;

SET client_min_messages = warning;
SELECT entrant, round((planning_ms + run_ms)::numeric, 1) AS ms, cut_short, plan, verdict
FROM qjoin.tune('TABLE recalled', budget => '10 s', pin => true)
WHERE verdict IS NOT NULL OR entrant = 'current plan';
SELECT * FROM wait('recalled', 'off') UNION ALL SELECT * FROM wait('recalled', 'on');

\echo The rest needs SET qjoin.rescue = on, which lets qjoin try other plans without being asked.
SET qjoin.rescue = on;

\echo
\echo A runaway: the planner guesses that a third of all customers match, and only one does.
CREATE VIEW new_customer_sales AS
SELECT sale.id FROM sale JOIN customer ON customer.id = sale.customer_id
WHERE customer.id > (SELECT max(id) - 1 FROM customer) ORDER BY sale.id DESC LIMIT 5;

CREATE FUNCTION run_away(run text, enabled text)
RETURNS TABLE (planner text, "wait (ms)" numeric, "answered by" text, evidence text)
LANGUAGE plpgsql AS $$
DECLARE
    explained jsonb;
BEGIN
    PERFORM set_config('qjoin.enabled', enabled, true);
    EXECUTE 'EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) TABLE new_customer_sales' INTO explained;
    explained := explained->0;
    RETURN QUERY SELECT run,
        (explained->>'Planning Time')::numeric + (explained->>'Execution Time')::numeric,
        coalesce(explained#>>'{QJoin Rescue,Winner}', 'the ' || (explained#>>'{QJoin,0,Solver}') || ' plan'),
        explained#>>'{QJoin Rescue,Evidence}';
END
$$;
SELECT * FROM run_away('stock', 'off')
UNION ALL SELECT * FROM run_away('qjoin, first run', 'on')
UNION ALL SELECT * FROM run_away('qjoin, next run', 'on');

\echo A statement that gets faster by itself: qjoin tries other plans after its runs.
CREATE VIEW new_product_sales AS
SELECT count(*), avg(sale.grade) FROM sale JOIN product ON product.id = sale.product_id
WHERE product.id > (SELECT max(id) - 10 FROM product);

-- It stops after five runs with a remembered plan, and after 30 runs in any case.
CREATE FUNCTION repeat_until_tuned() RETURNS TABLE (run int, "wait (ms)" numeric, "plan from" text)
LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz;
    runs_since_tuned int := 0;
BEGIN
    FOR number IN 1..30 LOOP
        SELECT coalesce(max(source), 'search') INTO "plan from"
        FROM qjoin.statements WHERE query LIKE '%new_product_sales%';
        started := clock_timestamp();
        PERFORM * FROM new_product_sales;
        run := number;
        "wait (ms)" := round(1000 * extract(epoch FROM clock_timestamp() - started), 1);
        RETURN NEXT;
        runs_since_tuned := runs_since_tuned + ("plan from" = 'remembered')::int;
        EXIT WHEN runs_since_tuned = 5;
    END LOOP;
END
$$;
SELECT * FROM repeat_until_tuned();

\echo A pin keeps that plan for good, also with qjoin.rescue off again.
SELECT query, calls, source, plan, qjoin.pin_statement(id) AS pin
FROM qjoin.statements WHERE query LIKE '%new_product_sales%' AND source = 'remembered';
RESET qjoin.rescue;
SELECT * FROM wait('new_product_sales', 'off') UNION ALL SELECT * FROM wait('new_product_sales', 'on');
