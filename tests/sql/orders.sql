LOAD 'qjoin';
SET qjoin.enabled = on;
CREATE TABLE small AS SELECT generate_series(1, 10) AS id;
CREATE TABLE medium AS SELECT id, id % 100 AS small_id FROM generate_series(1, 1000) id;
CREATE TABLE large AS SELECT id, id % 1000 AS medium_id FROM generate_series(1, 10000) id;
ANALYZE small, medium, large;
CREATE VIEW joined AS SELECT count(*) FROM large
JOIN medium ON medium.id = large.medium_id JOIN small ON small.id = medium.small_id;

-- Only qjoin's own part of EXPLAIN is the same on every version.
CREATE FUNCTION search(OUT solver text, OUT join_order text) LANGUAGE plpgsql AS $$
DECLARE
    explained jsonb;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) TABLE joined' INTO explained;
    solver := explained#>>'{0,QJoin,0,Solver}';
    join_order := explained#>>'{0,QJoin,0,Order}';
END
$$;

SELECT * FROM search(), joined;
SET qjoin.force_order = 'large, medium, small';
SELECT * FROM search(), joined;
RESET qjoin.force_order;

SET client_min_messages = warning;
SELECT qjoin.pin('TABLE joined', 'large, medium, small');
SELECT * FROM search(), joined;
SELECT qjoin.unpin(1);
SELECT solver FROM search();

SELECT join_order[3] AS last FROM qjoin.solve(qjoin.graph('TABLE joined'));
SET qjoin.disabled_hedges = 'no_such_hedge';
