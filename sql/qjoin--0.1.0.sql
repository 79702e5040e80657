\echo Use "CREATE EXTENSION qjoin" to load this file. \quit

CREATE SCHEMA qjoin;
GRANT USAGE ON SCHEMA qjoin TO PUBLIC;

-- The library reads arguments and writes columns by position: see src/functions.

CREATE FUNCTION qjoin.graph(query text) RETURNS jsonb
AS 'MODULE_PATHNAME', 'qjoin_graph' LANGUAGE c STRICT;
COMMENT ON FUNCTION qjoin.graph IS 'the graph of a query''s largest join search';

CREATE FUNCTION qjoin.compare(query text)
RETURNS TABLE (planner text, cost float8, planning_ms float8)
AS 'MODULE_PATHNAME', 'qjoin_compare' LANGUAGE c STRICT ROWS 3;
COMMENT ON FUNCTION qjoin.compare IS 'estimated cost and planning time under stock PostgreSQL, GEQO and qjoin';

CREATE FUNCTION qjoin.solve(
    graph jsonb,
    solver text DEFAULT 'auto',
    formulation text DEFAULT 'auto',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL,
    tree_shape text DEFAULT NULL,
    effort integer DEFAULT NULL,
    seed integer DEFAULT NULL,
    OUT join_order text[],
    OUT cost float8,
    OUT join_tree text,
    OUT solver text,
    OUT formulation text,
    OUT cost_model text,
    OUT optimal boolean,
    OUT valid_share float8,
    OUT note text)
AS 'MODULE_PATHNAME', 'qjoin_solve' LANGUAGE c STABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION qjoin.solve IS 'a join order for a graph';

CREATE FUNCTION qjoin.decode(
    graph jsonb,
    sample jsonb,
    formulation text DEFAULT 'precise1',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL,
    OUT join_order text[],
    OUT cost float8,
    OUT join_tree text,
    OUT valid boolean,
    OUT violation text)
AS 'MODULE_PATHNAME', 'qjoin_decode' LANGUAGE c STABLE PARALLEL SAFE COST 1000;
COMMENT ON FUNCTION qjoin.decode IS 'the order in a solver''s sample, or the constraint it breaks';

CREATE FUNCTION qjoin.hubo(
    graph jsonb,
    formulation text DEFAULT 'precise1',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL)
RETURNS TABLE (variables text[], coefficient float8)
AS 'MODULE_PATHNAME', 'qjoin_hubo' LANGUAGE c STABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION qjoin.hubo IS 'the terms of a graph''s higher-order binary model';

CREATE FUNCTION qjoin.qubo(
    graph jsonb,
    formulation text DEFAULT 'precise1',
    reduction text DEFAULT 'substitution',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL)
RETURNS TABLE (variables text[], coefficient float8)
AS 'MODULE_PATHNAME', 'qjoin_qubo' LANGUAGE c STABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION qjoin.qubo IS 'the terms of the model, reduced to degree two';

CREATE FUNCTION qjoin.ising(
    graph jsonb,
    formulation text DEFAULT 'precise1',
    reduction text DEFAULT 'substitution',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL)
RETURNS TABLE (variables text[], coefficient float8)
AS 'MODULE_PATHNAME', 'qjoin_ising' LANGUAGE c STABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION qjoin.ising IS 'the terms of the model over spins s, where x = (1 - s) / 2';

CREATE FUNCTION qjoin.qaoa(
    graph jsonb,
    formulation text DEFAULT 'precise1',
    reduction text DEFAULT 'substitution',
    beam_width integer DEFAULT NULL,
    cost_model text DEFAULT NULL,
    layers integer DEFAULT 1)
RETURNS text
AS 'MODULE_PATHNAME', 'qjoin_qaoa' LANGUAGE c STABLE PARALLEL SAFE COST 10000;
COMMENT ON FUNCTION qjoin.qaoa IS 'the model''s QAOA circuit as OpenQASM 3';

CREATE FUNCTION qjoin.stats()
RETURNS TABLE (kind text, name text, count bigint, total_ms float8)
AS 'MODULE_PATHNAME', 'qjoin_stats' LANGUAGE c PARALLEL RESTRICTED ROWS 8;

CREATE VIEW qjoin.stats AS SELECT * FROM qjoin.stats();
COMMENT ON VIEW qjoin.stats IS 'join searches by solver, and fallbacks by reason';
GRANT SELECT ON qjoin.stats TO PUBLIC;

CREATE FUNCTION qjoin.stats_reset() RETURNS void
AS 'MODULE_PATHNAME', 'qjoin_stats_reset' LANGUAGE c;
COMMENT ON FUNCTION qjoin.stats_reset IS 'sets the counters of qjoin.stats to zero';
REVOKE ALL ON FUNCTION qjoin.stats_reset FROM PUBLIC;

-- In a session that has not loaded the library, SET qjoin.enabled succeeds and does nothing.
DO $$
DECLARE
    per_session text := current_setting('session_preload_libraries');
    preloaded text := concat_ws(',', per_session, current_setting('shared_preload_libraries'));
BEGIN
    IF preloaded !~ '(^|[,/" ])qjoin(\.so)?($|[," ])' THEN
        RAISE WARNING 'qjoin is not preloaded, so qjoin.enabled will do nothing in new sessions'
        USING HINT = format(
            'Run: ALTER DATABASE %I SET session_preload_libraries = %s;',
            current_database(),
            (SELECT string_agg(quote_literal(btrim(library, ' "')), ', ')
             FROM unnest(string_to_array(per_session, ',') || 'qjoin'::text) AS library
             WHERE btrim(library, ' "') <> ''));
    END IF;
END
$$;
