#!/usr/bin/env bash
# Copies the built extension into the server that PG_CONFIG names, under an optional root folder.
set -euo pipefail
root=${1:+$(realpath -m "$1")}
cd "$(dirname "$0")/.."

# install replaces the file instead of writing into it, so running backends keep their copy.
install -D -m 755 -t "$root$("$PG_CONFIG" --pkglibdir)" "target/pg$PG_MAJOR/qjoin.so"
install -D -m 644 -t "$root$("$PG_CONFIG" --sharedir)/extension" qjoin.control sql/qjoin--*.sql
