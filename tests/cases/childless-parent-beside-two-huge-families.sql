-- Nearly all rows hang under two parents, so any parent is expected to have half the table. Those asked for have three children, but the whole table is read.
CREATE TABLE entry (id int, parent uuid, hidden bool);
INSERT INTO entry SELECT g, p[g % 2 + 1], g % 4 = 0 FROM generate_series(1, 4000000) g, (SELECT ARRAY[md5('0')::uuid, md5('1')::uuid] p OFFSET 0) x;
INSERT INTO entry SELECT -g, md5('2')::uuid, false FROM generate_series(1, 3) g;
CREATE INDEX ON entry (parent);
CREATE TABLE wanted (id uuid PRIMARY KEY);
INSERT INTO wanted VALUES (md5('2')::uuid), (md5('3')::uuid), (md5('4')::uuid);
ANALYZE entry, wanted;
-- query
SELECT e.id FROM wanted w JOIN entry e ON e.parent = w.id AND NOT e.hidden;
