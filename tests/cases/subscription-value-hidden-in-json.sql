-- A filter's value comes inside JSON, to a LATERAL subquery with a LIMIT. The planner assumes a common value and
-- reads the table until it has enough rows, but only three match. No join order helps: it takes another scan.
CREATE TABLE contest AS SELECT g AS id, CASE WHEN g > 299997 THEN 3 WHEN g % 10 = 0 THEN 2 ELSE 1 END AS phase,
  'contest ' || g AS title FROM generate_series(1, 300000) g;
ALTER TABLE contest ADD PRIMARY KEY (id);
CREATE INDEX ON contest (phase);
ANALYZE contest;
-- query
SELECT w.watcher, r.found FROM unnest('{1}'::int[], ARRAY['{"values": ["3"]}']::json[]) w(watcher, given)
LEFT JOIN LATERAL (SELECT array_agg(c.id ORDER BY c.id) AS found FROM (
  SELECT id FROM contest WHERE phase = (w.given #>> '{values,0}')::int LIMIT 5) c) r ON true;
