-- A policy and the application both filter by tenant, so the plan gets a One-Time Filter. Five correlated filters make one row of a thousand, on both sides of a nested loop.
CREATE TABLE payment AS SELECT i id, i % 10 tenant, i % 10 provider, i % 10 method, i % 10 currency, i % 10 state, i ref FROM generate_series(1, 10000) i;
CREATE TABLE bank_line AS TABLE payment;
ANALYZE payment, bank_line;
ALTER TABLE payment ENABLE ROW LEVEL SECURITY;
ALTER TABLE bank_line ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON payment USING (tenant = current_setting('app.tenant')::int);
CREATE POLICY own ON bank_line USING (tenant = current_setting('app.tenant')::int);
DO $$ BEGIN CREATE ROLE clerk; EXCEPTION WHEN duplicate_object THEN END $$;
DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO clerk', current_schema()); END $$;
GRANT ALL ON payment, bank_line TO clerk;
SET app.tenant = 1;
SET ROLE clerk;
-- query
SELECT p.id, b.id FROM payment p JOIN bank_line b ON b.ref = p.ref
WHERE p.tenant = 1 AND p.provider = 1 AND p.method = 1 AND p.currency = 1 AND p.state = 1
AND b.tenant = 1 AND b.provider = 1 AND b.method = 1 AND b.currency = 1 AND b.state = 1 FOR UPDATE SKIP LOCKED;
