#!/usr/bin/env bash
# Usage: each-version.sh "15 16" COMMAND...
# Runs the command with PG_CONFIG set to each version, or only to the one that it already names.
# Version 15 is Debian's. The others are conda-forge's builds, which micromamba installs in .deps.
set -euo pipefail
cd "$(dirname "$0")/.."
versions=$1
shift
if [[ -n ${PG_CONFIG:-} ]]; then exec "$@"; fi

for version in $versions; do
    server=$PWD/.deps/servers/$version
    case $version in
    15) echo "== PostgreSQL 15"; "$@"; continue ;;
    16 | 17 | 18) ;;
    *) echo "No server is known for version $version." >&2; exit 1 ;;
    esac
    if [[ ! -x $server/bin/pg_config ]]; then
        if ! command -v micromamba >/dev/null; then
            echo "== PostgreSQL $version is left out. To get it, put micromamba on the PATH" \
                "(https://mamba.readthedocs.io), or name a server with PG_CONFIG." >&2
            # CI must test every version.
            if [[ -n ${CI:-} ]]; then exit 1; fi
            continue
        fi
        micromamba create --quiet --yes --prefix "$server" --override-channels --channel conda-forge \
            "postgresql=$version"
        # It was built with an old C library, and its headers ask for one that is now part of locale.h.
        echo '#include <locale.h>' >"$server/include/server/xlocale.h"
    fi
    echo "== PostgreSQL $version"
    PG_CONFIG=$server/bin/pg_config "$@"
done
