#!/usr/bin/env bash
# Runs sql/demo.sql in a private cluster, and removes the cluster afterwards.
set -euo pipefail
cd "$(dirname "$0")/.."

dir=$(mktemp -d /tmp/qjoin-demo.XXXXXX)
trap 'scripts/cluster.sh stop "$dir"; rm -rf "$dir"' EXIT
echo "Starting a private PostgreSQL $PG_MAJOR cluster and loading generated data..."
scripts/cluster.sh create "$dir"
scripts/cluster.sh start "$dir" -c shared_preload_libraries=qjoin
cat sql/snowflake.sql sql/demo.sql |
    scripts/cluster.sh run "$dir" psql --no-psqlrc --quiet --set=ON_ERROR_STOP=1 --dbname=postgres --file=-
