\echo Use "ALTER EXTENSION qjoin UPDATE TO '0.4.0'" to load this file. \quit

CREATE OR REPLACE VIEW qjoin.pins WITH (security_barrier) AS
SELECT id, query, plan, pinned_at, pinned_by, planning_ms, run_ms, unpinned_ms, format,
    (qjoin.pin_usage(key, id)).*
FROM qjoin.pin_store
WHERE has_function_privilege('qjoin.pin(text, text)', 'EXECUTE')
    OR pg_has_role('pg_read_all_stats', 'USAGE');
COMMENT ON VIEW qjoin.pins IS 'the pinned statements, for those who may pin or read all statistics';

CREATE FUNCTION qjoin.can_pin(query text, plan text, userid bigint) RETURNS boolean
AS 'MODULE_PATHNAME', 'qjoin_can_pin' LANGUAGE c STABLE STRICT COST 10000;
COMMENT ON FUNCTION qjoin.can_pin IS 'false if qjoin.pin would refuse this statement of this role with this plan';

CREATE FUNCTION qjoin.statements()
RETURNS TABLE (
    queryid bigint, query text, calls bigint, total_ms float8, trial_ms float8, source text, plan text,
    stock_ratio float8, saved_ms float8, note text, userid bigint)
AS 'MODULE_PATHNAME', 'qjoin_statements' LANGUAGE c STABLE;

CREATE VIEW qjoin.statements AS
SELECT queryid, query, calls, total_ms, trial_ms, source,
    CASE WHEN qjoin.can_pin(query, plan, userid) THEN plan END AS plan,
    stock_ratio, saved_ms, note
FROM qjoin.statements();
COMMENT ON VIEW qjoin.statements IS 'the joins of this database, and what qjoin has saved on each';
GRANT SELECT ON qjoin.statements TO PUBLIC;

CREATE FUNCTION qjoin.statements_reset() RETURNS void
AS 'MODULE_PATHNAME', 'qjoin_statements_reset' LANGUAGE c;
COMMENT ON FUNCTION qjoin.statements_reset IS 'forgets the statements of this database, and their plans';
REVOKE ALL ON FUNCTION qjoin.statements_reset FROM PUBLIC;
