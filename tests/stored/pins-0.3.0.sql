-- Pins of format 2, as pg_dump wrote them on PostgreSQL 15. Every later release must honour them.
SET client_encoding = 'UTF8';
CREATE EXTENSION qjoin;
CREATE SCHEMA shop;
CREATE TYPE shop.mood AS ENUM ('calm', 'keen');
CREATE TABLE shop."käufer" (id int PRIMARY KEY, name varchar(20), mood shop.mood, seen timestamptz);
CREATE TABLE shop.cart (id bigint PRIMARY KEY, buyer int, total numeric, tags text[], data jsonb);
CREATE VIEW shop.big AS SELECT * FROM shop.cart WHERE total > 100;
CREATE FUNCTION shop.twice(numeric) RETURNS numeric LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 2 * $1; END';

COPY qjoin.pin_dump (key, id, format, plan, query, search_path, pinned_at, pinned_by, planning_ms, run_ms, unpinned_ms) FROM stdin;
701d57c8-bcba-7be8-0e60-5fa3eacb2cc1	1	2	c, hash k	SELECT * FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id WHERE k.name = 'a' AND k.mood IN ('calm', 'keen') ORDER BY c.total DESC NULLS LAST LIMIT 5	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
9936b4a7-afda-03a4-171e-31c6823f0647	2	2	k, merge c	SELECT lower(k.name), count(*), sum(c.total) FILTER (WHERE c.id > 5) FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id GROUP BY 1 HAVING max(c.id) > 1 ORDER BY lower(k.name)	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
f5dea534-1166-c066-ec5c-a9b7e8334ad7	3	2	k, c	SELECT k.name, k.mood FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id GROUP BY ROLLUP (k.name, k.mood)	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
20c10a69-81c2-dbdd-f730-8545ca6fef41	4	2	k, hash cart	SELECT k.id FROM shop."käufer" k LEFT JOIN shop.big b ON b.buyer = k.id WHERE b.total IS NULL OR k.seen > current_date - 7	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
c8644114-bdd2-d5a6-c552-88a3c2f05fb6	5	2	k, c	SELECT id FROM shop."käufer" k FULL JOIN shop.cart c USING (id)	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
596c8a89-7891-aebc-967a-778f842b506f	6	2	k, c	SELECT k.id FROM shop."käufer" k WHERE EXISTS (SELECT 1 FROM shop.cart c WHERE c.buyer = k.id AND c.tags && ARRAY['x'])	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
c646fd24-3438-ebce-2c53-8a8a25f6088a	7	2	c, k	WITH w AS MATERIALIZED (SELECT k.id, c.total FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id) SELECT id FROM w UNION ALL SELECT 1	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
e87bfec6-f265-c7cb-b6ef-b27b5f852755	8	2	k, c	SELECT DISTINCT ON (k.id) rank() OVER (PARTITION BY k.id ORDER BY c.id), CASE WHEN c.total > 1 THEN shop.twice(c.total) END, coalesce(c.data ->> 'a', k.name::text), c.tags[1], extract(year FROM k.seen), (SELECT max(x.id) FROM shop.cart x WHERE x.buyer = k.id) FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id WHERE k.seen BETWEEN now() - interval '1 day' AND now() AND k.name LIKE 'a%'	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
cc957632-f90b-4254-8798-78488315533f	9	2	c, t	SELECT t.tag FROM shop.cart c, LATERAL unnest(c.tags) t (tag)	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
0747ca85-3d3d-249a-028e-55a1e8620cfa	10	2	k, c	UPDATE shop.cart c SET total = 0 FROM shop."käufer" k WHERE k.id = c.buyer RETURNING c.id	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
d0744557-5f8d-aa38-a0f0-f2ce56fc57b6	11	2	k, c	INSERT INTO shop.cart (id, buyer) SELECT c.id, k.id FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
49c41504-64db-ecdc-2d93-75da619fa86f	12	2	k, c	MERGE INTO shop.cart c USING shop."käufer" k ON k.id = c.buyer WHEN MATCHED THEN DELETE	"$user", public	2026-12-24 11:14:59.780151+00	postgres	\N	\N	\N
\.
