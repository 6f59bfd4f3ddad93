"""What the Dockerfile and the compose files promise, as far as it can be checked without Docker."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import fields

import pytest
import yaml

from activity_service.settings import Settings, variable
from activity_service.store.address import parse_address
from tests.support.machine import CHECKOUT, clean_environment
from tests.support.nodes import IMAGE

DOCKERFILE = CHECKOUT / "Dockerfile"
SHAPES = {"compose.yaml": (1, 1), "compose.cluster.yaml": (3, 2)}
STOPS_WITHIN = 30  # Seconds, as docs/deployment.md promises.


def instructions(name):
    return re.findall(rf"^{name} +(.*)", DOCKERFILE.read_text().replace("\\\n", ""), re.MULTILINE)


class Compose:
    def __init__(self, name):
        self.name = name
        document = yaml.safe_load((CHECKOUT / "docker" / name).read_text())
        self.services, self.volumes = document["services"], document["volumes"]
        self.migrate = self.services["migrate"]
        self.nodes = {name: service for name, service in self.services.items() if "image" in service}
        self.instances = [each for each in self.services.values() if "build" in each and each is not self.migrate]

    def awaited_by(self, service):
        """Every service that must be healthy before this one starts."""
        direct = {name for name, on in service.get("depends_on", {}).items() if on["condition"] == "service_healthy"}
        return direct.union(*(self.awaited_by(self.services[name]) for name in direct))


@pytest.fixture(params=SHAPES)
def compose(request):
    return Compose(request.param)


def test_the_dockerfile_passes_hadolint():
    programs = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    hadolint = shutil.which("hadolint", path=programs) or pytest.skip("there is no hadolint")
    done = subprocess.run([hadolint, DOCKERFILE], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_image_is_built_in_stages_and_does_not_run_as_root():
    assert len(instructions("FROM")) > 1
    assert int(instructions("USER")[-1].partition(":")[0]) != 0


def test_no_shell_stands_between_sigterm_and_the_service():
    assert json.loads(instructions("ENTRYPOINT")[-1]) + json.loads(instructions("CMD")[-1]) == [
        "activity-service",
        "serve",
    ]


def test_all_that_the_build_copies_exists_and_is_not_ignored():
    sources = {source for line in instructions("COPY") if "--from" not in line for source in line.split()[:-1]}
    assert sources == set(re.findall(r"^!(.*)", (CHECKOUT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((CHECKOUT / source).exists() for source in sources)


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_the_health_check_passes_only_while_the_service_runs(spawn):
    api = await spawn()
    _, *arguments = json.loads(instructions("HEALTHCHECK")[-1].partition("CMD")[2])
    env = clean_environment({"ACTIVITY_PORT": api.url.rpartition(":")[2]})
    assert subprocess.run([sys.executable, *arguments], env=env).returncode == 0
    assert await api.stop() == 0
    assert subprocess.run([sys.executable, *arguments], env=env).returncode == 1


def test_every_variable_that_is_set_is_a_setting(compose):
    used = set(re.findall(r"ACTIVITY_\w+", " ".join(instructions("ENV"))))
    used.update(*(service["environment"] for service in (compose.migrate, *compose.instances)))
    assert used <= {variable(setting.name) for setting in fields(Settings)}


def test_compose_runs_its_nodes_and_instances_on_the_tested_cassandra(compose):
    assert (len(compose.nodes), len(compose.instances)) == SHAPES[compose.name]
    assert {node["image"] for node in compose.nodes.values()} == {IMAGE}


def test_all_use_one_keyspace_with_a_replica_on_every_node(compose):
    (url,) = {service["environment"]["ACTIVITY_STORE"] for service in (compose.migrate, *compose.instances)}
    address = parse_address(url)
    assert (set(address.hosts), address.replication) == (set(compose.nodes), len(compose.nodes))


def test_compose_waits_for_every_node_then_migrates_then_serves(compose):
    assert compose.awaited_by(compose.migrate) == set(compose.nodes)
    assert compose.migrate["command"] == ["migrate"]
    for instance in compose.instances:
        assert instance["depends_on"]["migrate"]["condition"] == "service_completed_successfully"


def test_each_node_keeps_its_data_in_a_volume_of_its_own(compose):
    mounts = [mount for node in compose.nodes.values() for mount in node["volumes"]]
    assert len(mounts) == len(compose.nodes)
    assert sorted(mounts) == sorted(f"{volume}:/var/lib/cassandra" for volume in compose.volumes)


def test_no_cassandra_port_is_published(compose):
    assert [name for name, node in compose.nodes.items() if {"ports", "network_mode"} & set(node)] == []


def test_compose_does_not_serve_without_a_key(compose):
    for instance in compose.instances:
        assert instance["environment"]["ACTIVITY_API_KEYS"].startswith("${ACTIVITY_API_KEYS:?")
        assert "ACTIVITY_NO_AUTH" not in instance["environment"]


def test_an_instance_is_given_time_to_finish_its_calls(compose):
    assert all(int(each["stop_grace_period"].removesuffix("s")) > STOPS_WITHIN for each in compose.instances)
