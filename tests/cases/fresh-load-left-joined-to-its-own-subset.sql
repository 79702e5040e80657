-- A batch takes the newest load from a big table and left-joins it to a subset of itself. The statistics do not know that load, so one row is expected and every pair is compared.
CREATE TABLE intake (load int, item int, family int, is_head bool, amount int);
INSERT INTO intake SELECT g % 20, g, g / 20, g % 20 = 0, g % 100 FROM generate_series(1, 600000) g;
ANALYZE intake;
INSERT INTO intake SELECT 20, g, g / 20, g % 20 = 0, g % 100 FROM generate_series(1, 6000) g;
-- query
WITH fresh AS (SELECT * FROM intake WHERE load = 20), heads AS (SELECT family, amount FROM fresh WHERE is_head)
SELECT f.item, f.amount, h.amount AS head_amount FROM fresh f LEFT JOIN heads h ON h.family = f.family;
