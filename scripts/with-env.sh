#!/usr/bin/env bash
# Runs a command with PG_CONFIG set, and with any packages that setup.sh had to unpack privately.
set -euo pipefail

unpacked="$(cd "$(dirname "$0")/.." && pwd)/.deps/debian"
if [[ -d $unpacked ]]; then
    export PATH="$PATH:$unpacked/usr/bin"
    LD_LIBRARY_PATH="$unpacked/usr/lib/$(uname -m)-linux-gnu${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
    export LD_LIBRARY_PATH
    for headers in "$unpacked"/usr/lib/llvm-*/lib/clang/*/include; do
        if [[ -d $headers ]]; then
            export LIBCLANG_PATH="${headers%/clang/*}" BINDGEN_EXTRA_CLANG_ARGS="-isystem $headers"
        fi
    done
fi

if [[ -z ${PG_CONFIG:-} ]]; then
    PG_CONFIG=/usr/lib/postgresql/15/bin/pg_config
    if [[ -x $unpacked$PG_CONFIG ]]; then PG_CONFIG=$unpacked$PG_CONFIG; fi
fi
if ! resolved=$(command -v "$PG_CONFIG"); then
    echo "PG_CONFIG names $PG_CONFIG, which is not a program." >&2
    exit 1
fi
PG_CONFIG=$(realpath --no-symlinks "$resolved")
PG_MAJOR=$("$PG_CONFIG" --version | sed -E 's/^[^0-9]*([0-9]+).*/\1/')
export PG_CONFIG PG_MAJOR
exec "$@"
