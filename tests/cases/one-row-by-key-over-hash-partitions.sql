-- One specimen is fetched by its key, with its label, parent and sources, from hash-partitioned tables whose parents have no statistics. Each join multiplies the estimate, so the one-row plan is compiled by JIT.
CREATE TABLE specimen (museum int, id text, label text, parent text, source text, is_copy bool, PRIMARY KEY (museum, id)) PARTITION BY HASH (museum);
CREATE TABLE label (museum int, id text, words text, PRIMARY KEY (museum, id)) PARTITION BY HASH (museum);
CREATE TABLE source (museum int, id text, citation text, PRIMARY KEY (museum, id)) PARTITION BY HASH (museum);
CREATE TABLE label_match (museum int, label text, score int, PRIMARY KEY (museum, label)) PARTITION BY HASH (museum);
DO $$DECLARE t text; BEGIN FOREACH t IN ARRAY '{specimen,label,source,label_match}'::text[] LOOP FOR i IN 0..1 LOOP EXECUTE format('CREATE TABLE %s_%s PARTITION OF %s FOR VALUES WITH (MODULUS 2, REMAINDER %s)', t, i, t, i); END LOOP; END LOOP; END$$;
INSERT INTO specimen SELECT 9, 's' || g, 'l' || g, 's' || g / 10, CASE WHEN g % 9 = 0 THEN 'r' || g END, g % 2 = 1 FROM generate_series(1, 200000) g;
INSERT INTO label SELECT 9, 'l' || g, 'label ' || g FROM generate_series(1, 200000) g;
INSERT INTO source SELECT 9, 'r' || g, repeat('citation ', 10) || g FROM generate_series(1, 300000) g;
INSERT INTO label_match SELECT 9, 'l' || g, g % 100 FROM generate_series(1, 200000) g;
ANALYZE label_match_0, label_match_1, specimen_0, specimen_1, label_0, label_1, source_0, source_1;
-- query
SELECT s.id, l.words, m.score, r.citation, p.id, pl.words, pm.score, pr.citation FROM specimen s JOIN label l ON l.museum = s.museum AND l.id = s.label
LEFT JOIN label_match m ON m.museum = l.museum AND m.label = l.id LEFT JOIN source r ON r.museum = s.museum AND r.id = s.source
LEFT JOIN specimen p ON p.museum = s.museum AND p.id = s.parent AND s.is_copy LEFT JOIN label pl ON pl.museum = s.museum AND pl.id = p.label
LEFT JOIN label_match pm ON pm.museum = pl.museum AND pm.label = pl.id LEFT JOIN source pr ON pr.museum = s.museum AND pr.id = p.source
WHERE s.museum = 9 AND s.id = 's4711';
