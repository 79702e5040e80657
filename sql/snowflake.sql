-- A generated snowflake schema of 20 tables around a million sales, for the demo and the tests.
DO $$
DECLARE
    -- Each table, its rows, and the tables it refers to. A table comes after those it refers to.
    tables constant jsonb := '[
        ["region", 10, []], ["country", 100, ["region"]], ["city", 5000, ["country"]],
        ["segment", 20, []], ["customer", 100000, ["city", "segment"]],
        ["department", 20, []], ["category", 400, ["department"]],
        ["maker", 200, []], ["brand", 2000, ["maker"]], ["product", 50000, ["category", "brand"]],
        ["district", 50, []], ["store", 1000, ["district"]],
        ["team", 500, []], ["employee", 20000, ["team"]],
        ["campaign", 100, []], ["promotion", 3000, ["campaign"]],
        ["month", 120, []], ["day", 3650, ["month"]], ["channel", 5, []],
        ["sale", 1000000,
            ["customer", "product", "store", "employee", "promotion", "day", "channel"]]]';
    each_table jsonb;
    name text;
    parent text;
    keys text;
BEGIN
    PERFORM setseed(0.5);
    FOR each_table IN SELECT jsonb_array_elements(tables) LOOP
        name := each_table->>0;
        SELECT string_agg(
            format(', 1 + floor(random() * %s)::int AS %I', other->>1, other->>0 || '_id'), '')
        INTO keys FROM jsonb_array_elements(tables) AS other WHERE each_table->2 ? (other->>0);
        EXECUTE format(
            'CREATE TABLE %I AS SELECT id, %L || id AS name, id %% 100 AS grade %s
             FROM generate_series(1, %s) AS id', name, name || ' ', keys, each_table->>1);
        -- With this target ANALYZE reads every row, so the statistics are the same each time.
        EXECUTE format('ALTER TABLE %I ADD PRIMARY KEY (id), ALTER id SET STATISTICS 4000', name);
        FOR parent IN SELECT jsonb_array_elements_text(each_table->2) LOOP
            EXECUTE format('CREATE INDEX ON %I (%I)', name, parent || '_id');
        END LOOP;
    END LOOP;
END
$$;
VACUUM ANALYZE;
