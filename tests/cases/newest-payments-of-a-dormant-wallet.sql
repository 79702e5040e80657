-- The newest payments in which a wallet has any of three roles, joined to their ledger page. The wallet has many, so the LIMIT walks the page index backwards, but all of them are old.
CREATE TABLE ledger_page (digest text PRIMARY KEY, number int, closed timestamp);
INSERT INTO ledger_page SELECT 'p' || g, g, timestamp '2020-01-01' + g * interval '1 min' FROM generate_series(0, 50000) g;
CREATE TABLE payment (page_digest text, page int, payer bytea, payee bytea, opened bytea, amount int);
INSERT INTO payment SELECT 'p' || g / 50, g / 50, int4send(CASE WHEN g < 100000 AND g % 12 = 0 THEN -1 ELSE g % 30011 END), int4send(g % 40009), CASE WHEN g % 100 = 0 THEN int4send(g) END, g % 1000 FROM generate_series(1, 2500000) g;
CREATE INDEX ON payment (page); CREATE INDEX ON payment (payer); CREATE INDEX ON payment (payee); CREATE INDEX ON payment (opened);
ANALYZE ledger_page, payment;
-- query
SELECT p.page, l.closed FROM payment p JOIN ledger_page l ON l.digest = p.page_digest
WHERE p.payer = '\xffffffff' OR p.payee = '\xffffffff' OR p.opened = '\xffffffff' ORDER BY p.page DESC LIMIT 20;
