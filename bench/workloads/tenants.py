"""A help desk for many customers, with row security, and the statements that its application repeats.

One tenant has two fifths of the rows, and most have a few hundred. The policies read `app.tenant`, so
no statement's text or parameters say whose rows it reads.
"""

import random

TENANTS = 400
ROLE = "helpdesk"
SIZES = {"agent": 4000, "contact": 60_000, "ticket": 200_000}
TABLES = [*SIZES, "message", "tagging", "job"]


def tenant_of(table: str, key: str) -> str:
    """Rows arrive mixed. A row's tenant follows from its key, so that children can share it."""
    place = f"(({key})::bigint * 7919 % {SIZES[table]})::float8 / {SIZES[table]}"
    return f"CASE WHEN {place} < 0.4 THEN 1 ELSE 2 + ({TENANTS - 2} * (({place} - 0.4) / 0.6) ^ 3)::int END"


def of_same_tenant(table: str) -> str:
    return f"{table}s.ids[1 + (random() ^ 2 * (cardinality({table}s.ids) - 1))::int]"


SCRIPT = f"""
SELECT setseed(0.25);
CREATE TABLE agent AS SELECT g AS id, {tenant_of("agent", "g")} AS tenant, 'agent ' || g AS name, g % 9 AS team
FROM generate_series(1, {SIZES["agent"]}) g;
CREATE TABLE contact AS SELECT g AS id, {tenant_of("contact", "g")} AS tenant, 'c' || g || '@example' AS email,
    g % 50 = 0 AS is_vip FROM generate_series(1, {SIZES["contact"]}) g;
CREATE TABLE ticket AS SELECT g AS id, tenant, {of_same_tenant("contact")} AS contact_id,
    {of_same_tenant("agent")} AS agent_id, g / 200 AS day, 1 + (3 * random() ^ 3)::int AS priority,
    CASE WHEN g > 194000 THEN 'open' WHEN random() < 0.01 THEN 'waiting' ELSE 'solved' END AS status
FROM (SELECT g, {tenant_of("ticket", "g")} AS tenant FROM generate_series(1, {SIZES["ticket"]}) g) t
JOIN (SELECT tenant, array_agg(id) AS ids FROM contact GROUP BY 1) contacts USING (tenant)
JOIN (SELECT tenant, array_agg(id) AS ids FROM agent GROUP BY 1) agents USING (tenant) ORDER BY g;
CREATE TABLE message AS SELECT row_number() OVER (ORDER BY id, n)::int AS id, tenant, id AS ticket_id,
    CASE WHEN n % 2 = 0 THEN agent_id END AS agent_id, day + n AS day, (2000 * random() ^ 3)::int AS length
FROM ticket, generate_series(1, 1 + id % 5) n;
CREATE TABLE tag AS SELECT g AS id, 'tag ' || g AS name FROM generate_series(1, 200) g;
CREATE TABLE tagging AS SELECT tenant, id AS ticket_id, 1 + (199 * random() ^ 4)::int AS tag_id
FROM ticket, generate_series(1, id % 3) ORDER BY id;
CREATE TABLE job AS SELECT id, tenant, id AS ticket_id, id > 196000 AS is_due, 0 AS tries FROM ticket WHERE id % 2 = 0;
CREATE TABLE digest (id serial, ticket_id int, messages bigint);
ALTER TABLE agent ADD PRIMARY KEY (id); ALTER TABLE contact ADD PRIMARY KEY (id); ALTER TABLE tag ADD PRIMARY KEY (id);
ALTER TABLE ticket ADD PRIMARY KEY (id); ALTER TABLE message ADD PRIMARY KEY (id); ALTER TABLE job ADD PRIMARY KEY (id);
CREATE INDEX ON agent (tenant); CREATE INDEX ON contact (tenant); CREATE INDEX ON ticket (tenant, day);
CREATE INDEX ON ticket (contact_id); CREATE INDEX ON ticket (agent_id); CREATE INDEX ON message (ticket_id);
CREATE INDEX ON message (tenant); CREATE INDEX ON tagging (ticket_id); CREATE INDEX ON tagging (tag_id);
CREATE INDEX ON job (tenant) WHERE is_due;
DO $$ BEGIN CREATE ROLE {ROLE}; EXCEPTION WHEN duplicate_object THEN END $$;
GRANT ALL ON ALL TABLES IN SCHEMA public TO {ROLE}; GRANT ALL ON digest_id_seq TO {ROLE};
""" + "".join(
    f"""ALTER TABLE {table} ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON {table} USING (tenant = (SELECT current_setting('app.tenant')::int));"""
    for table in TABLES
)

CONTACT = "ticket t JOIN contact c ON c.id = t.contact_id"
AGENT = "JOIN agent a ON a.id = t.agent_id"
MESSAGE = "JOIN message m ON m.ticket_id = t.id"
TAG = "JOIN tagging g ON g.ticket_id = t.id JOIN tag ON tag.id = g.tag_id"
WEEK = "t.day BETWEEN {day} AND {day} + 7"
STATEMENTS = [
    f"SELECT t.id, c.email, a.name FROM {CONTACT} {AGENT} WHERE t.status = 'open' ORDER BY t.id DESC LIMIT 25",
    f"SELECT t.id, c.email FROM {CONTACT} WHERE c.is_vip AND t.status <> 'solved' ORDER BY t.priority DESC LIMIT 25",
    f"SELECT m.id, c.email FROM {CONTACT} {MESSAGE} ORDER BY m.id DESC LIMIT 20",
    f"SELECT a.name, count(*) FROM ticket t {AGENT} WHERE {WEEK} GROUP BY 1",
    f"SELECT a.team, count(*), avg(m.length) FROM ticket t {AGENT} {MESSAGE} WHERE {WEEK} GROUP BY 1",
    f"SELECT tag.name, count(*) FROM ticket t {TAG} WHERE {WEEK} GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
    f"SELECT t.id, c.email FROM {CONTACT} {TAG} WHERE tag.name = 'tag {{tag}}' ORDER BY t.day DESC LIMIT 25",
    f"SELECT count(*) FROM {CONTACT} {AGENT} {TAG} WHERE a.team = {{team}} AND tag.id = {{tag}} AND c.is_vip",
    f"SELECT c.email, count(*) FROM {CONTACT} WHERE t.day > {{day}} GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
    f"SELECT t.id FROM ticket t {AGENT} WHERE t.status = 'waiting' AND NOT EXISTS "
    "(SELECT FROM message m WHERE m.ticket_id = t.id AND m.agent_id IS NOT NULL) LIMIT 50",
    "SELECT count(*) FROM contact c WHERE c.is_vip AND NOT EXISTS "
    "(SELECT FROM ticket t WHERE t.contact_id = c.id AND t.day > {day})",
    f"SELECT t.id, last.day FROM {CONTACT}, LATERAL (SELECT max(day) AS day FROM message WHERE ticket_id = t.id) last "
    "WHERE t.status = 'open' AND t.priority > 2",
    f"SELECT t.id, s.n FROM ticket t {AGENT} JOIN (SELECT ticket_id, count(*) AS n FROM message GROUP BY 1) s "
    f"ON s.ticket_id = t.id WHERE {WEEK} AND a.team = {{team}} ORDER BY s.n DESC LIMIT 10",
    "SELECT a.name, count(t.id) FROM agent a LEFT JOIN ticket t ON t.agent_id = a.id AND t.status = 'open' "
    "WHERE a.team = {team} GROUP BY 1",
    f"SELECT count(*) FROM {CONTACT} {MESSAGE} JOIN agent a ON a.id = m.agent_id "
    "WHERE m.length > 1500 AND a.team = {team} AND t.priority = 4",
    f"SELECT EXISTS (SELECT FROM {CONTACT} {TAG} WHERE tag.id = {{tag}} AND c.is_vip AND t.status = 'open')",
    f"SELECT t.id FROM {CONTACT} WHERE c.email LIKE 'c{{tag}}1%' ORDER BY t.id DESC LIMIT 25",
    f"UPDATE ticket t SET priority = 4 FROM contact c WHERE c.id = t.contact_id AND c.is_vip AND {WEEK}",
    f"DELETE FROM tagging g USING ticket t WHERE t.id = g.ticket_id AND g.tag_id = {{tag}} AND {WEEK}",
    f"INSERT INTO digest (ticket_id, messages) SELECT t.id, count(*) FROM ticket t {MESSAGE} WHERE {WEEK} GROUP BY 1",
    "WITH next AS (SELECT j.id FROM job j JOIN ticket t ON t.id = j.ticket_id WHERE j.is_due "
    "ORDER BY t.priority DESC, j.id LIMIT 5 FOR UPDATE OF j SKIP LOCKED) "
    "UPDATE job SET tries = tries + 1 FROM next WHERE job.id = next.id RETURNING job.id",
]


def statement(number: int, variant: int) -> tuple[str, str]:
    """What a session runs first, and the statement. The largest tenant sends one in seven."""
    rng = random.Random(f"tenants {number} {variant}")
    tenant = 1 if rng.random() < 1 / 7 else 2 + int((TENANTS - 2) * rng.random() ** 3)
    values = {
        "day": rng.randrange(990),
        "tag": 1 + int(199 * rng.random() ** 2),
        "team": rng.randrange(9),
    }
    return f"SET ROLE {ROLE}; SET app.tenant = {tenant}", STATEMENTS[number].format(**values)
