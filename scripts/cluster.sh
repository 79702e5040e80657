#!/usr/bin/env bash
# A private cluster in DIR, with its own copy of the server, that listens only on a socket in DIR.
#
#   cluster.sh copy DIR            copy the server that PG_CONFIG names, without qjoin
#   cluster.sh create DIR          copy it, add qjoin, and run initdb unless DIR has data
#   cluster.sh run DIR PROGRAM...  run a program as the cluster's owner, with its copy on the PATH
#   cluster.sh start DIR OPTION... start the server with these options
#   cluster.sh stop DIR
set -euo pipefail
command=${1:?see the top of this script} dir=$(realpath -m "${2:?a folder is needed}")
shift 2
bindir=$("$PG_CONFIG" --bindir)

run() {
    local owner=()
    # The server refuses to run as root.
    if ((EUID == 0)); then owner=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups); fi
    (cd "$dir" && PATH=$dir/server$bindir:$PATH PGDATA=$dir/data PGHOST=$dir PGPORT=5432 PGUSER=postgres \
        exec "${owner[@]}" "$@")
}

# conda's builds look only where they were installed. But they leave room after each path, for conda
# to write a longer one.
relocate() {
    ROOT=$dir/server LIB=$("$PG_CONFIG" --pkglibdir) SHARE=$("$PG_CONFIG" --sharedir) perl -0777 -pi -e '
        my $room = length $ENV{ROOT};
        s{((?:\Q$ENV{LIB}\E|\Q$ENV{SHARE}\E)[^\0 ]*\0)\0{$room}}{$ENV{ROOT}$1}g' "$@"
}

# PostgreSQL finds its other folders relative to its programs, so the copy keeps their paths.
copy() {
    local folder
    rm -rf "$dir/server"
    mkdir -p "$dir/server"
    for folder in "$bindir" "$("$PG_CONFIG" --pkglibdir)" "$("$PG_CONFIG" --sharedir)"; do
        folder=$(realpath --no-symlinks "$folder")
        mkdir -p "$dir/server$folder"
        # Links are much faster, but need one file system and the right to the files.
        cp -RPl "$folder/." "$dir/server$folder" 2>/dev/null ||
            cp -R --remove-destination "$folder/." "$dir/server$folder"
    done
    if [[ $("$dir/server$bindir/pg_config" --pkglibdir) != "$dir"/* ]]; then
        relocate "$dir/server$bindir"/{postgres,initdb,pg_config}
    fi
    find "$dir/server" -type f \( -name 'qjoin.*' -o -name 'qjoin--*' \) -delete
    find "$dir/server" ! -type l ! -perm -o=r -exec chmod a+rX {} +
    # The server trusts every connection, so only its owner may reach the socket.
    chmod 700 "$dir"
    if ((EUID == 0)); then chown nobody "$dir"; fi
}

case $command in
copy) copy ;;
create)
    copy
    "$(dirname "$0")/install.sh" "$dir/server"
    [[ -d $dir/data ]] || run initdb --username=postgres --auth=trust --encoding=UTF8 --locale=C --no-sync >/dev/null
    ;;
run) run "$@" ;;
start)
    # With this set, each stopped trial would pay for a backtrace.
    unset RUST_BACKTRACE
    run pg_ctl start --wait --silent --log="$dir/log" \
        --options="-c listen_addresses= -c unix_socket_directories=$dir -c fsync=off $*" ||
        { tail "$dir/log" >&2; exit 1; }
    ;;
stop) [[ ! -f $dir/data/postmaster.pid ]] || run pg_ctl stop --wait --silent --mode=fast ;;
*) echo "Unknown command $command." >&2; exit 1 ;;
esac
