import os
import shutil
import subprocess

import pytest
from checks import checked_search

from harness import shapes
from harness.cluster import REPOSITORY, temporary_folder


def run(*command, **options):
    return subprocess.check_output(command, text=True, **options)


@pytest.fixture
def bare_server():
    """A copy of the server without qjoin, outside the checkout."""
    with temporary_folder() as cluster:
        cluster.control("copy")
        cluster.run("initdb", "--username=postgres", "--auth=trust", "--no-sync")
        assert not (cluster.server_path("--pkglibdir") / "qjoin.so").exists()
        yield cluster


@pytest.fixture(scope="module")
def packages():
    run(REPOSITORY / "scripts/package.sh")
    return REPOSITORY / "dist"


def assert_main_job_works(cluster):
    with cluster.started(), cluster.connect() as session:
        session.run(f"CREATE EXTENSION qjoin; SET qjoin.enabled = on; {shapes.NODE_TABLE}")
        assert checked_search(session, shapes.query("tree", 20))["Relations"] == 20


def test_the_deb(debian_server, packages, bare_server):
    [deb] = packages.glob(f"postgresql-{os.environ['PG_MAJOR']}-qjoin_*.deb")
    assert "postgresql-" in run("dpkg-deb", "--field", deb, "Depends")
    run("dpkg-deb", "--extract", deb, bare_server.directory / "server")
    assert_main_job_works(bare_server)


def test_the_tarball(packages, bare_server, tmp_path):
    [tarball] = packages.glob(f"qjoin-*-pg{os.environ['PG_MAJOR']}-*.tar.gz")
    run("tar", "-xzf", tarball, "--strip-components=1", "-C", tmp_path)
    for folder in ["pkglibdir", "sharedir"]:
        shutil.copytree(
            tmp_path / folder, bare_server.server_path(f"--{folder}"), dirs_exist_ok=True
        )
    assert (tmp_path / "LICENSE").exists()
    assert_main_job_works(bare_server)


@pytest.mark.soak
def test_make_install_from_a_fresh_clone(debian_server, bare_server, tmp_path):
    if not (REPOSITORY / ".git").exists():
        pytest.skip("this is not a git checkout")
    run("git", "clone", "--quiet", REPOSITORY, tmp_path)
    # Sharing the compiled dependencies saves minutes, and hides no missing source file.
    target = os.environ.get("CARGO_TARGET_DIR", str(REPOSITORY / "target"))
    environment = os.environ | {"CARGO_TARGET_DIR": target, "MAKEFLAGS": ""}
    run("make", "install", f"DESTDIR={bare_server.directory}/server", cwd=tmp_path, env=environment)
    assert_main_job_works(bare_server)


def test_make_installcheck(plain_server):
    server = {"PGHOST": str(plain_server.directory), "PGPORT": "5432", "PGUSER": "postgres"}
    output = run("make", "installcheck", cwd=REPOSITORY, env=os.environ | server)
    assert "All 2 tests passed" in output


def test_dump_and_restore(cluster, db, database):
    db.run("CREATE TABLE saved AS SELECT qjoin.graph(%s) AS graph", shapes.query("tree", 6))
    db.run("CREATE VIEW solved AS SELECT join_order, cost FROM saved, qjoin.solve(graph)")
    cluster.psql("CREATE DATABASE restored TEMPLATE template0")
    cluster.psql(cluster.run("pg_dump", database), "restored")
    with cluster.connect("restored") as restored:
        assert restored.rows("TABLE solved") == db.rows("TABLE solved")
