-- A chart counts a day's trips in buckets of five minutes. The join on a range compares each bucket with all trips
-- of the day, though the time is indexed. Lookups are so overestimated that compiling them would take their gain.
CREATE TABLE trip AS SELECT g AS id, timestamp '2025-03-01' + (g::bigint * 7919 % 400000) * interval '5 s' AS planned,
  g AS outcome, g % 90 AS minutes FROM generate_series(1, 400000) g;
CREATE TABLE outcome AS SELECT g AS id, (ARRAY['done', 'done', 'late', 'dropped'])[1 + g % 4] AS kind
  FROM generate_series(1, 400000) g;
ALTER TABLE trip ADD PRIMARY KEY (id);
ALTER TABLE outcome ADD PRIMARY KEY (id);
CREATE INDEX ON trip (planned);
ANALYZE trip, outcome;
-- query
SELECT b.opens, t.kind, count(t.id), sum(t.minutes)
FROM (SELECT g AS opens, g + interval '5 min' AS closes
  FROM generate_series(timestamp '2025-03-20', '2025-03-21', '5 min') g LIMIT 500) b
LEFT JOIN (SELECT trip.*, o.kind FROM trip JOIN outcome o ON o.id = trip.outcome
  WHERE planned BETWEEN '2025-03-20' AND '2025-03-21') t ON t.planned >= b.opens AND t.planned < b.closes
GROUP BY b.opens, t.kind;
