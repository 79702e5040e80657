LOAD 'qjoin';
SET qjoin.enabled = on;
SET qjoin.rescue = on;
SET qjoin.disabled_hedges = 'all';
-- This is generate_series, counting down. The planner believes ROWS 1, and so compares each key with
-- each of the others.
CREATE FUNCTION keys(int, int DEFAULT 1, int DEFAULT -1) RETURNS SETOF int
STABLE STRICT PARALLEL SAFE ROWS 1 LANGUAGE internal AS 'generate_series_step_int4';

SELECT count(*) FROM keys(20000) a JOIN keys(20000) b ON a = b;
SELECT query, rescues FROM qjoin.rescues;
SELECT qjoin.rescues_reset();
SELECT count(*) FROM qjoin.rescues;
