#!/usr/bin/env bash
# Runs tests/sql with pg_regress on the running server that PGHOST and PGPORT name.
set -euo pipefail
cd "$(dirname "$0")/.."

output=${CARGO_TARGET_DIR:-target}/installcheck-$PG_MAJOR
mkdir -p "$output"
mapfile -t names < <(basename --suffix=.sql tests/sql/*.sql)
"$(dirname "$("$PG_CONFIG" --pgxs)")/../test/regress/pg_regress" --bindir="$("$PG_CONFIG" --bindir)" \
    --inputdir=tests --outputdir="$output" --dbname=qjoin_regression --load-extension=qjoin "${names[@]}" ||
    { cat "$output/regression.diffs" >&2; exit 1; }
