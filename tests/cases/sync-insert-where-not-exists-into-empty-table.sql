-- A sync copies the missing rows with INSERT ... SELECT ... WHERE NOT EXISTS. The target is known to be empty, so it is scanned again for each row, while the statement itself fills it.
CREATE TABLE depot (id int PRIMARY KEY);
INSERT INTO depot SELECT generate_series(1, 100);
CREATE TABLE incoming_crate (id int, depot int, contents text);
INSERT INTO incoming_crate SELECT g, 1 + g % 100, repeat('x', 40) || g FROM generate_series(1, 14000) g;
CREATE TABLE crate (id int PRIMARY KEY, depot int REFERENCES depot, contents text);
ANALYZE depot, crate;
-- A rolled-back run leaves dead pages, which change the plan. So the next line must run again before every run.
SET client_min_messages = warning; TRUNCATE crate; ANALYZE crate;
-- query
INSERT INTO crate SELECT id, depot, contents FROM incoming_crate i WHERE NOT EXISTS (SELECT FROM crate c WHERE c.id = i.id);
