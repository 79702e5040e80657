\echo Use "ALTER EXTENSION qjoin UPDATE TO '0.3.0'" to load this file. \quit

-- The pins move from a table, which logical replication takes in, to a materialized view.
ALTER TABLE qjoin.pin_store RENAME TO old_store;
ALTER SEQUENCE qjoin.pin_store_id_seq RENAME TO old_ids;
ALTER TABLE qjoin.pin_dump RENAME TO old_dump;
DROP FUNCTION qjoin.pins_to_dump();

CREATE SEQUENCE qjoin.pin_store_id_seq;
SELECT setval('qjoin.pin_store_id_seq', last_value, is_called) FROM qjoin.old_ids;

-- pg_dump takes rows only from a table, and fails on one that it may not read. So it dumps this one,
-- which is always empty, with a filter that adds the pins for those who may see them. On the way back,
-- its access method checks the right to pin and hands each row to the store.
CREATE FUNCTION qjoin.pin_dump_handler(internal) RETURNS table_am_handler
AS 'MODULE_PATHNAME', 'qjoin_pin_dump_handler' LANGUAGE c;
CREATE ACCESS METHOD qjoin_pin_dump TYPE TABLE HANDLER qjoin.pin_dump_handler;

CREATE TABLE qjoin.pin_dump (
    key uuid,
    id bigint,
    format integer,
    plan text,
    -- With these two, a later format can make the key anew.
    query text,
    search_path text,
    pinned_at timestamptz,
    pinned_by text,
    planning_ms float8,
    run_ms float8,
    unpinned_ms float8) USING qjoin_pin_dump;

CREATE FUNCTION qjoin.pins_to_dump() RETURNS SETOF qjoin.pin_dump
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF has_table_privilege('qjoin.pin_store', 'SELECT') THEN
        RETURN QUERY SELECT * FROM qjoin.pin_store ORDER BY id;
    ELSE
        RAISE WARNING 'any pins of qjoin are left out, since this role may not read qjoin.pin_store';
    END IF;
END
$$;
SELECT pg_extension_config_dump('qjoin.pin_dump', 'UNION ALL SELECT * FROM qjoin.pins_to_dump()');

-- The library writes its rows. It is defined as itself, so that a refresh keeps them.
CREATE MATERIALIZED VIEW qjoin.pin_store USING heap AS SELECT * FROM qjoin.pins_to_dump();
COMMENT ON MATERIALIZED VIEW qjoin.pin_store IS 'where qjoin keeps its pins: read qjoin.pins instead';

-- Default privileges may have opened the new relations to anyone.
DO $$
DECLARE
    target regclass;
    grantee text;
BEGIN
    FOR target, grantee IN
        SELECT DISTINCT c.oid, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END
        FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.oid = ANY ('{qjoin.pin_store,qjoin.pin_dump,qjoin.pin_store_id_seq}'::regclass[])
            AND a.grantee <> c.relowner
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', target, grantee);
    END LOOP;
END
$$;
GRANT SELECT, INSERT ON qjoin.pin_dump TO PUBLIC;

-- A backup role that a DBA has let read the old store may read the new one. A grant in this script
-- would count as the extension's, and dumps would leave it out, so that record is taken back.
DO $$
DECLARE
    reader regrole;
BEGIN
    FOR reader IN
        SELECT a.grantee FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.oid = 'qjoin.old_store'::regclass AND a.privilege_type = 'SELECT'
            AND a.grantee NOT IN (0, c.relowner)
        EXCEPT
        SELECT a.grantee FROM pg_init_privs i, aclexplode(i.initprivs) a
        WHERE (i.classoid, i.objoid) = ('pg_class'::regclass, 'qjoin.old_store'::regclass)
    LOOP
        EXECUTE format('GRANT SELECT ON qjoin.pin_store TO %s', reader);
    END LOOP;
END
$$;
DELETE FROM pg_init_privs
WHERE (classoid, objoid) = ('pg_class'::regclass, 'qjoin.pin_store'::regclass);

-- In the same way, the update to 0.2.0 has recorded a DBA's grants on the schema as the extension's.
UPDATE pg_init_privs
SET initprivs = acldefault('n', nspowner) || makeaclitem(0, nspowner, 'USAGE', false)
FROM pg_namespace n
WHERE n.nspname = 'qjoin' AND (classoid, objoid) = ('pg_namespace'::regclass, n.oid);

-- From version 17, roles depend on those records.
DELETE FROM pg_shdepend
WHERE deptype = 'i' AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND (classid, objid) IN (
        ('pg_class'::regclass, 'qjoin.pin_store'::regclass::oid),
        ('pg_namespace'::regclass, 'qjoin'::regnamespace::oid));

-- A restore without triggers has left its pins in the old table for dumps.
INSERT INTO qjoin.pin_dump TABLE qjoin.old_store;
INSERT INTO qjoin.pin_dump
SELECT * FROM qjoin.old_dump WHERE key NOT IN (SELECT key FROM qjoin.old_store);

CREATE FUNCTION qjoin.pin_usage(key uuid, id bigint, OUT uses bigint, OUT last_used_at timestamptz)
AS 'MODULE_PATHNAME', 'qjoin_pin_usage' LANGUAGE c STABLE;
COMMENT ON FUNCTION qjoin.pin_usage IS 'the last two columns of qjoin.pins';

CREATE OR REPLACE VIEW qjoin.pins WITH (security_barrier) AS
SELECT id, query, plan, pinned_at, pinned_by, planning_ms, run_ms, unpinned_ms, format,
    (qjoin.pin_usage(key, id)).*
FROM qjoin.pin_store
WHERE has_function_privilege('qjoin.pin(text, text)', 'EXECUTE');

ALTER EXTENSION qjoin DROP TABLE qjoin.old_dump;
DROP TABLE qjoin.old_store, qjoin.old_dump;
DROP FUNCTION qjoin.restore_pin(), qjoin.pins_changed(), qjoin.announce_pins();

CREATE FUNCTION qjoin.rescues()
RETURNS TABLE (
    query text, rescues bigint, last_at timestamptz, abandoned_ms float8, run_ms float8, plan text)
AS 'MODULE_PATHNAME', 'qjoin_rescues' LANGUAGE c ROWS 20;
CREATE VIEW qjoin.rescues AS SELECT * FROM qjoin.rescues();
COMMENT ON VIEW qjoin.rescues IS 'the statements of this database that another plan has answered';
GRANT SELECT ON qjoin.rescues TO PUBLIC;

CREATE FUNCTION qjoin.rescues_reset() RETURNS void
AS 'MODULE_PATHNAME', 'qjoin_rescues_reset' LANGUAGE c;
COMMENT ON FUNCTION qjoin.rescues_reset IS 'forgets the rescues in this database, and their plans';
REVOKE ALL ON FUNCTION qjoin.rescues_reset FROM PUBLIC;
