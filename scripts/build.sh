#!/usr/bin/env bash
# Builds target/pgNN/qjoin.so. Given arguments, runs that cargo command for the server instead.
set -euo pipefail
cd "$(dirname "$0")/.."

if ((PG_MAJOR < 15 || PG_MAJOR > 18)); then
    echo "qjoin supports PostgreSQL 15 to 18, but $PG_CONFIG is version $PG_MAJOR." >&2
    exit 1
fi
PGRX_PG_CONFIG_PATH=$PG_CONFIG cargo "${1:-build}" --locked --release --package qjoin \
    --no-default-features --features "pg$PG_MAJOR" "${@:2}"
if (($# == 0)); then
    install -D "${CARGO_TARGET_DIR:-target}/release/libqjoin.so" "target/pg$PG_MAJOR/qjoin.so"
fi
