-- An UPDATE cancels one recipe's waiting bakes. The statistics have no waiting bake, so it starts from all of them and probes the link table for each, instead of starting from the recipe.
CREATE TABLE bake (id int PRIMARY KEY, phase text, note text);
INSERT INTO bake SELECT g, CASE WHEN g % 10 = 0 THEN 'burnt' ELSE 'done' END, 'bake ' || g FROM generate_series(1, 500000) g;
CREATE INDEX ON bake (phase);
CREATE TABLE bake_for (bake int, recipe int, label text);
INSERT INTO bake_for SELECT g, g % 5000, CASE WHEN g % 7 = 0 THEN 'trial' ELSE 'usual' END FROM generate_series(1, 900000) g;
CREATE INDEX ON bake_for (bake);
CREATE INDEX ON bake_for (recipe, label);
ANALYZE bake, bake_for;
INSERT INTO bake SELECT g, 'waiting', 'bake ' || g FROM generate_series(500001, 900000) g;
-- query
UPDATE bake b SET phase = 'burnt', note = 'replaced' FROM bake_for a WHERE a.bake = b.id AND a.recipe = 77 AND a.label = ANY ('{usual}') AND b.phase = 'waiting' RETURNING b.id;
