"""The service works once installed, with no checkout beside it."""

import asyncio
import configparser
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from activity_service.store.cassandra import migrations
from tests.support.keyspaces import scratch_keyspace
from tests.support.machine import CHECKOUT, clean_environment, free_port

# One worker takes them all, so that each installation is made once.
pytestmark = pytest.mark.xdist_group("packaging")

ROOTS = {"activity_service": CHECKOUT / "service/activity_service", "activity_service/schema": CHECKOUT / "schema"}


def files_under(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts and not path.name.startswith(".")}


def source_files():
    """Where each file of the source belongs once it is installed."""
    return {Path(package, path) for package, folder in ROOTS.items() for path in files_under(folder)}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(command, *arguments):
    run(sys.executable, "-m", "pip", command, "--no-deps", "--disable-pip-version-check", *arguments)


def as_wheel(source):
    pip("wheel", "--wheel-dir", source.parent, source)
    (wheel,) = source.parent.glob("*.whl")
    return wheel


def as_git_url(source):
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    env["GIT_CONFIG_GLOBAL"] = os.devnull
    git = ("git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.com")
    for step in (["init"], ["add", "."], ["commit", "--message", "Test"]):
        run(*git, *step, env=env)
    return f"git+{source.as_uri()}"


class Installation:
    """Python runs with -S, so it has the libraries but not the hook by which an editable install finds the checkout."""

    def __init__(self, target):
        self.target = target
        self.command = [sys.executable, "-S", target / "bin" / "activity-service"]
        self.env = {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}


@pytest.fixture(scope="module", params=[as_wheel, as_git_url], ids=["wheel", "git"])
def installed(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaging")
    source = folder / "source"
    for name in ("service", "schema"):
        shutil.copytree(CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, source)
    pip("install", "--no-compile", "--target", folder / "target", request.param(source))
    return Installation(folder / "target")


def test_each_library_has_a_lower_bound_and_those_whose_private_names_are_used_keep_their_minor_version():
    setup = configparser.ConfigParser()
    setup.read(CHECKOUT / "setup.cfg", encoding="utf-8")
    declared = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    versions = {each.name: each.specifier for each in declared}
    assert [name for name, allowed in versions.items() if ">=" not in str(allowed)] == []
    for name in ("aiohttp", "cassandra-driver", "marshmallow"):
        highest = [Version(bound.version) for bound in versions[name] if bound.operator == "<"]
        assert highest and highest[0].minor, name


def test_setup_cfg_lists_every_package_folder():
    setup = configparser.ConfigParser()
    setup.read(CHECKOUT / "setup.cfg", encoding="utf-8")
    folders = {".".join(path.parent.parts) for path in source_files() if path.suffix == ".py"}
    assert set(setup["options"]["packages"].split()) == folders


@pytest.mark.slow
def test_every_source_file_is_installed(installed):
    assert source_files() - files_under(installed.target) == set()


async def test_an_installed_service_tracks_a_request(installed, launch):
    port = free_port()
    api = await launch([*installed.command, "serve", "--port", str(port)], port, installed.env)
    created = await api.post("/v1/requests", json={"data": {"indices": ["state"]}})
    assert created.status == 201
    assert (await api.get(f"/v1/requests/{created.json['uuid']}")).json == created.json
    assert (await api.get("/docs")).status == 200
    assert await api.stop() == 0


async def test_an_installed_migrate_finds_its_cql(installed, cassandra_contact, tmp_path):
    async with scratch_keyspace(cassandra_contact) as url:
        command = [*installed.command, "migrate", "--store", url]
        output = await asyncio.to_thread(run, *command, cwd=tmp_path, env=clean_environment(installed.env))
    assert [migration.name for migration in migrations.packaged() if migration.name not in output] == []
