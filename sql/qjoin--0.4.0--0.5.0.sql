\echo Use "ALTER EXTENSION qjoin UPDATE TO '0.5.0'" to load this file. \quit

-- The view is replaced and not dropped, so that its grants and the views over it stay. That is also why
-- its new columns come last.
ALTER FUNCTION qjoin.statements() RENAME TO old_statements;

CREATE FUNCTION qjoin.statements()
RETURNS TABLE (
    queryid bigint, query text, calls bigint, total_ms float8, trial_ms float8, source text, plan text,
    stock_ratio float8, saved_ms float8, note text, userid bigint, id bigint, stock_calls bigint,
    stock_ratio_low float8, stock_ratio_high float8, changed_at timestamptz, previous_plan text)
AS 'MODULE_PATHNAME', 'qjoin_statement_records' LANGUAGE c STABLE;

CREATE OR REPLACE VIEW qjoin.statements AS
SELECT queryid, query, calls, total_ms, trial_ms, source, plan, stock_ratio, saved_ms, note, id,
    userid::pg_catalog.oid AS userid, stock_calls, stock_ratio_low, stock_ratio_high, changed_at, previous_plan
FROM qjoin.statements();

DROP FUNCTION qjoin.old_statements(), qjoin.can_pin(text, text, bigint);

-- Like qjoin.unpin, it checks the right to call qjoin.pin.
CREATE FUNCTION qjoin.pin_statement(id bigint) RETURNS bigint
AS 'MODULE_PATHNAME', 'qjoin_pin_statement' LANGUAGE c;
COMMENT ON FUNCTION qjoin.pin_statement IS 'pins the plan of a row of qjoin.statements, and returns the pin''s id';

CREATE FUNCTION qjoin.forget(id bigint) RETURNS void
AS 'MODULE_PATHNAME', 'qjoin_forget' LANGUAGE c;
COMMENT ON FUNCTION qjoin.forget IS 'forgets a row of qjoin.statements, and its remembered plan';
REVOKE ALL ON FUNCTION qjoin.forget FROM PUBLIC;
