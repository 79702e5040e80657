#!/usr/bin/env bash
# Builds a .deb and a tarball in dist/, for the server that PG_CONFIG names.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" qjoin.control)
name=postgresql-$PG_MAJOR-qjoin
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p dist

# The tarball's folders are named for pg_config's options, so it fits any layout.
tree=$work/qjoin-$version-pg$PG_MAJOR
install -D -s -m 755 -t "$tree/pkglibdir" "target/pg$PG_MAJOR/qjoin.so"
install -D -m 644 -t "$tree/sharedir/extension" qjoin.control sql/qjoin--*.sql
install -m 644 -t "$tree" LICENSE README.md
tarball=dist/$(basename "$tree")-$(uname -m).tar.gz
tar --owner=0 --group=0 -czf "$tarball" -C "$work" "$(basename "$tree")"

deb=$work/deb
install -D -m 644 -t "$deb/usr/lib/postgresql/$PG_MAJOR/lib" "$tree/pkglibdir/qjoin.so"
install -D -m 644 -t "$deb/usr/share/postgresql/$PG_MAJOR/extension" "$tree"/sharedir/extension/*
install -D -m 644 LICENSE "$deb/usr/share/doc/$name/copyright"
architecture=$(dpkg --print-architecture)
glibc=$(objdump -T "$tree/pkglibdir/qjoin.so" | sed -n 's/.*GLIBC_\([0-9.]*\).*/\1/p' | sort -V | tail -n 1)
mkdir "$deb/DEBIAN"
cat >"$deb/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: $architecture
Maintainer: The qjoin maintainers
Depends: postgresql-$PG_MAJOR, libc6 (>= $glibc), libgcc-s1
Section: database
Priority: optional
Description: join ordering for PostgreSQL by higher-order binary optimisation
 Chooses the join order of large queries in place of GEQO.
CONTROL
dpkg-deb --root-owner-group --build "$deb" "dist/${name}_${version}_$architecture.deb"
echo "Built $tarball"
