-- Pins of format 1, as pg_dump wrote them on PostgreSQL 15. Every later release must honour them.
SET client_encoding = 'UTF8';
CREATE EXTENSION qjoin;
CREATE SCHEMA shop;
CREATE TYPE shop.mood AS ENUM ('calm', 'keen');
CREATE TABLE shop."käufer" (id int PRIMARY KEY, name varchar(20), mood shop.mood, seen timestamptz);
CREATE TABLE shop.cart (id bigint PRIMARY KEY, buyer int, total numeric, tags text[], data jsonb);
CREATE VIEW shop.big AS SELECT * FROM shop.cart WHERE total > 100;
CREATE FUNCTION shop.twice(numeric) RETURNS numeric LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 2 * $1; END';

COPY qjoin.pin_dump (key, id, format, plan, query, search_path, pinned_at, pinned_by, planning_ms, run_ms, unpinned_ms) FROM stdin;
02e22bf1-142e-c051-005a-2cade35ea2eb	1	1	c, hash k	SELECT * FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id WHERE k.name = 'a' AND k.mood IN ('calm', 'keen') ORDER BY c.total DESC NULLS LAST LIMIT 5	"$user", public	2026-12-21 05:05:09.932029+00	postgres	\N	\N	\N
d4597544-4dc9-8a52-9ff3-3abfaed0f2b3	2	1	k, merge c	SELECT lower(k.name), count(*), sum(c.total) FILTER (WHERE c.id > 5) FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id GROUP BY 1 HAVING max(c.id) > 1 ORDER BY lower(k.name)	"$user", public	2026-12-21 05:05:09.937531+00	postgres	\N	\N	\N
8d4b8f26-3aa5-1e82-0c6d-32b3630813ba	3	1	k, c	SELECT k.name, k.mood FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id GROUP BY ROLLUP (k.name, k.mood)	"$user", public	2026-12-21 05:05:09.939667+00	postgres	\N	\N	\N
3828ad1b-3666-f9ca-4ac3-46b00ebc5fbb	4	1	k, hash cart	SELECT k.id FROM shop."käufer" k LEFT JOIN shop.big b ON b.buyer = k.id WHERE b.total IS NULL OR k.seen > current_date - 7	"$user", public	2026-12-21 05:05:09.941818+00	postgres	\N	\N	\N
aa57fbf1-c244-20bb-90e8-42b2c1a48737	5	1	k, c	SELECT id FROM shop."käufer" k FULL JOIN shop.cart c USING (id)	"$user", public	2026-12-21 05:05:09.943336+00	postgres	\N	\N	\N
a4418d3b-07ba-94e5-b685-cf497479f223	6	1	k, c	SELECT k.id FROM shop."käufer" k WHERE EXISTS (SELECT 1 FROM shop.cart c WHERE c.buyer = k.id AND c.tags && ARRAY['x'])	"$user", public	2026-12-21 05:05:09.944366+00	postgres	\N	\N	\N
a157308d-7486-abd4-c856-578192830448	7	1	c, k	WITH w AS MATERIALIZED (SELECT k.id, c.total FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id) SELECT id FROM w UNION ALL SELECT 1	"$user", public	2026-12-21 05:05:09.945246+00	postgres	\N	\N	\N
639b0c87-58e5-c8cf-0c5e-72c7da711101	8	1	k, c	SELECT DISTINCT ON (k.id) rank() OVER (PARTITION BY k.id ORDER BY c.id), CASE WHEN c.total > 1 THEN shop.twice(c.total) END, coalesce(c.data ->> 'a', k.name::text), c.tags[1], extract(year FROM k.seen), (SELECT max(x.id) FROM shop.cart x WHERE x.buyer = k.id) FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id WHERE k.seen BETWEEN now() - interval '1 day' AND now() AND k.name LIKE 'a%'	"$user", public	2026-12-21 05:05:09.946094+00	postgres	\N	\N	\N
9851d60e-d046-09b3-17cb-2d0413dd3038	9	1	c, t	SELECT t.tag FROM shop.cart c, LATERAL unnest(c.tags) t (tag)	"$user", public	2026-12-21 05:05:09.947807+00	postgres	\N	\N	\N
8981ce09-9030-7d35-b8ee-ebcc07e93648	10	1	k, c	UPDATE shop.cart c SET total = 0 FROM shop."käufer" k WHERE k.id = c.buyer RETURNING c.id	"$user", public	2026-12-21 05:05:09.948906+00	postgres	\N	\N	\N
14b2196b-ba7d-894a-95aa-5473d16b8563	11	1	k, c	INSERT INTO shop.cart (id, buyer) SELECT c.id, k.id FROM shop."käufer" k JOIN shop.cart c ON c.buyer = k.id	"$user", public	2026-12-21 05:05:09.94981+00	postgres	\N	\N	\N
b1b22e0b-e888-21b0-93e2-9b72b8b8053b	12	1	k, c	MERGE INTO shop.cart c USING shop."käufer" k ON k.id = c.buyer WHEN MATCHED THEN DELETE	"$user", public	2026-12-21 05:05:09.950598+00	postgres	\N	\N	\N
\.
