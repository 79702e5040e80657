LOAD 'qjoin';
SET qjoin.enabled = on;
SET qjoin.disabled_hedges = 'all';
-- The planner believes ROWS 1, and so compares each key with each of the others.
CREATE FUNCTION keys(int) RETURNS SETOF int STABLE PARALLEL SAFE ROWS 1 LANGUAGE plpgsql
AS 'BEGIN RETURN QUERY SELECT generate_series(1, $1); END';

SELECT count(*) FROM keys(20000) a JOIN keys(20000) b ON a = b;
SELECT query, rescues FROM qjoin.rescues;
SELECT qjoin.rescues_reset();
SELECT count(*) FROM qjoin.rescues;
