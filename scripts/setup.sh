#!/usr/bin/env bash
# Installs what is missing for one purpose: build, test or python.
# Without root or sudo, Debian's packages are unpacked into .deps instead.
set -euo pipefail
cd "$(dirname "$0")/.."
unpacked=$PWD/.deps/debian
postgresql=/usr/lib/postgresql/15
missing=()

# need PACKAGE FILE: the file, which may be a pattern, shows that the package is there.
need() {
    compgen -G "$2" >/dev/null || compgen -G "$unpacked$2" >/dev/null || missing+=("$1")
}

unpack_privately() {
    local state=$PWD/.deps/apt archive
    local apt=(apt-get -q -y -o "Dir::State::lists=$state/lists" -o "Dir::Cache=$state" -o Debug::NoLocking=1)
    mkdir -p "$state/lists/partial" "$state/archives/partial" "$unpacked"
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends "$@"
    # The server finds its files relative to its programs, so all its parts must be in one place.
    if [[ " $* " == *" postgresql-"* ]]; then
        (cd "$state/archives" && "${apt[@]}" download postgresql-{,client-,server-dev-}15 libpq5)
    fi
    if [[ " $* " == *" libclang-dev "* ]]; then
        (cd "$state/archives" && apt-cache "${apt[@]:3}" depends --recurse --important libclang-dev |
            grep -E '^libclang(1|-common)?-[0-9]+' | xargs "${apt[@]}" download)
    fi
    for archive in "$state"/archives/*.deb; do
        dpkg-deb --extract "$archive" "$unpacked"
    done
    rm -f "$state"/archives/*.deb
}

install_missing() {
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "Assuming that this system has its own form of: ${missing[*]}" >&2
        return 0
    fi
    echo "Installing ${missing[*]}"
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null || ! { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }; then
            unpack_privately "${missing[@]}"
            return
        fi
        as_root=(sudo "${as_root[@]}")
    fi
    "${as_root[@]}" apt-get -q update
    "${as_root[@]}" apt-get -q -y install --no-install-recommends --no-upgrade "${missing[@]}"
}

case ${1:?usage: setup.sh build|test|python} in
build)
    need gcc /usr/bin/cc
    need libc6-dev /usr/include/stdio.h
    need libclang-dev '/usr/lib/llvm-*/lib/libclang.so'
    if [[ -z ${PG_CONFIG:-} ]]; then
        need postgresql-15 "$postgresql/bin/postgres"
        need postgresql-server-dev-15 /usr/include/postgresql/15/server/postgres.h
    fi
    install_missing
    ;;
test)
    need git /usr/bin/git
    need shellcheck /usr/bin/shellcheck
    need valgrind /usr/bin/valgrind
    need graphviz /usr/bin/dot
    need postgresql-15-pgaudit "$postgresql/lib/pgaudit.so"
    need postgresql-15-hypopg "$postgresql/lib/hypopg.so"
    install_missing
    ;;
python)
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv '/usr/share/python-wheels/pip-*.whl'
    install_missing
    if python3 -c 'import ensurepip' 2>/dev/null; then
        python3 -m venv .venv
    else
        PATH=$PATH:$unpacked/usr/bin python3 -m venv --without-pip .venv
        .venv/bin/python "$(compgen -G "$unpacked/usr/share/python-wheels/pip-*.whl")/pip" install -q pip
    fi
    .venv/bin/python -m pip install -q -r requirements.txt
    ;;
esac
