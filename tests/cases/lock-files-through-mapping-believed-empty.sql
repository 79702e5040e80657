-- A SELECT ... FOR UPDATE lists one dataset's files with their column ranges. The column map was analyzed while nearly empty, so the join starts from all of it and builds every dataset's ranges.
CREATE TABLE blob_file (dataset int, path text, bytes int, PRIMARY KEY (dataset, path));
INSERT INTO blob_file SELECT g % 1000, 'part-' || g, g FROM generate_series(0, 11999) g;
CREATE TABLE blob_range (dataset int, path text, field int, low int, high int, PRIMARY KEY (dataset, field, path));
CREATE INDEX ON blob_range (path);
INSERT INTO blob_range SELECT dataset, path, n, bytes, bytes + n FROM blob_file, generate_series(1, 8) n;
CREATE TABLE column_info (dataset int, position int, name text, PRIMARY KEY (dataset, position));
INSERT INTO column_info SELECT d, n, 'column ' || n FROM generate_series(0, 999) d, generate_series(1, 17) n;
CREATE TABLE column_map (dataset int, field int, position int, PRIMARY KEY (dataset, field));
INSERT INTO column_map SELECT -dataset - 1, position, position FROM column_info;
DELETE FROM column_map;
ANALYZE blob_file, blob_range, column_info, column_map;
INSERT INTO column_map SELECT dataset, position, position FROM column_info;
-- query
SELECT f.path, f.bytes, s.name, s.low, s.high FROM blob_file f
LEFT JOIN (SELECT r.dataset, r.path, c.name, r.low, r.high FROM blob_range r JOIN column_map m ON m.dataset = r.dataset AND m.field = r.field
  JOIN column_info c ON c.dataset = m.dataset AND c.position = m.position) s ON s.path = f.path
WHERE f.dataset = 7 FOR UPDATE OF f;
