"""The Helm chart, with the real helm and a real API server. No pod runs, so the tests start what a pod would."""

import asyncio
import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest
import yaml

from activity_service import __version__
from tests.support.api import Api
from tests.support.machine import CHECKOUT, clean_environment, free_port
from tests.support.programs import from_conda_forge
from tests.support.waiting import eventually
from tests.tracking.calls import answer

pytestmark = pytest.mark.slow

CHART = CHECKOUT / "deploy"
KEY = "key-in-the-secret-of-the-chart"
SECRET = {"ACTIVITY_API_KEYS": f"admin:{KEY}", "ACTIVITY_KEY": KEY, "PROMETHEUS_KEY": KEY}
IMAGE = {"image": {"repository": "registry.example.org/activity-service"}}
WRAPPER = (CHECKOUT / "examples/maintenance.toml").read_text()
EVERYTHING = IMAGE | {
    "tlsSecret": "cassandra-ca",
    "ingress": {"host": "activity.example.org", "tlsSecret": "activity-tls", "className": "nginx"},
    "prometheus": {"enabled": True, "labels": {"release": "prometheus"}},
    "wrappers": {"upkeep": {"file": WRAPPER, "secret": "activity-service"}},
    "settings": {"ACTIVITY_DEFAULT_TTL": 31536000, "ACTIVITY_ACCESS_LOG": True},
}


@pytest.fixture
async def helm(tmp_path):
    program = await asyncio.to_thread(from_conda_forge, "kubernetes-helm=4.1.3") / "helm"

    def run(*arguments, values):
        (tmp_path / "values.json").write_text(json.dumps(values))
        env = clean_environment({"HOME": str(tmp_path), "KUBECONFIG": str(tmp_path / "kubeconfig")})
        command = [program, *arguments, CHART, "--values", tmp_path / "values.json"]
        return asyncio.to_thread(subprocess.run, command, env=env, capture_output=True, encoding="utf-8", timeout=200)

    return run


async def rendered(helm, values):
    """By kind and name."""
    done = await helm("template", "activity-service", values=values)
    assert done.returncode == 0, done.stderr
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(done.stdout) if each}


def process_of(workload, secret):
    """The command and the variables that a kubelet would give it."""
    [container] = workload["spec"]["template"]["spec"]["containers"]
    assert container["envFrom"] == [{"secretRef": {"name": "activity-service"}}]
    env = dict(secret)
    for each in container["env"]:
        env[each["name"]] = re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], each["value"])
    [program] = container["command"]
    return [Path(sys.executable).with_name(program), *container["args"]], env


async def assert_probes_pass(workload):
    [container] = workload["spec"]["template"]["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    async with aiohttp.ClientSession(headers={"Host": "10.1.2.3"}) as kubelet:

        async def passes(probe):
            try:
                async with kubelet.get(f"http://127.0.0.1:{ports[probe['port']]}{probe['path']}") as reply:
                    return reply.status == 200
            except aiohttp.ClientError:
                return False

        for name in ("startupProbe", "livenessProbe", "readinessProbe"):
            await eventually(lambda probe=container[name]["httpGet"]: passes(probe), 60)


async def test_chart_is_clean_and_refuses_a_mistake(helm):
    for values in (IMAGE, EVERYTHING, EVERYTHING | {"store": "cassandra://db/activity"}):
        done = await helm("lint", "--strict", values=values)
        assert done.returncode == 0, done.stdout + done.stderr
    for values, named in [
        ({}, "image.repository"),
        (IMAGE | {"replica": 3}, "replica"),
        (IMAGE | {"store": "postgres://db"}, "store"),
        (IMAGE | {"settings": {"ACTIVITY_PORT": 9000}}, "ACTIVITY_PORT"),
        (IMAGE | {"wrappers": {"upkeep": {"file": WRAPPER}}}, "secret"),
    ]:
        done = await helm("template", "activity", values=values)
        assert (done.returncode, named in done.stderr) == (1, True), done.stderr
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__


async def test_rendered_commands_serve_and_wrap(helm, store_url, launch):
    on_sqlite, (port, wrapper_port, metrics_port) = store_url.startswith("sqlite"), (free_port() for _ in range(3))
    wrapper = EVERYTHING["wrappers"]["upkeep"] | {"port": wrapper_port, "metricsPort": metrics_port}
    store = "sqlite" if on_sqlite else "cassandra://$(CASSANDRA)"
    made = await rendered(helm, EVERYTHING | {"store": store, "port": port, "wrappers": {"upkeep": wrapper}})
    secret = SECRET | {"CASSANDRA": store_url.removeprefix("cassandra://")}
    service, wrapping = made["Deployment", "activity-service"], made["Deployment", "activity-service-upkeep"]
    assert service["spec"]["replicas"] == (1 if on_sqlite else 2)
    assert (("PersistentVolumeClaim", "activity-service") in made) == on_sqlite
    assert made["PrometheusRule", "activity-service"]["spec"] == yaml.safe_load((CHART / "alerts.yaml").read_text())

    command, env = process_of(service, secret)
    api = await launch(command, port, env)
    await assert_probes_pass(service)
    reply = await api.post("/v1/requests", json={"state": 2}, key=KEY)
    assert reply.headers["Location"].startswith("https://activity.example.org/")
    assert answer(reply, 201)["ttl"] == 31536000
    scrape = made["ServiceMonitor", "activity-service"]["spec"]["endpoints"][0]["authorization"]["credentials"]
    assert [(await api.get("/metrics", key=key)).status for key in (None, secret[scrape["key"]])] == [401, 200]

    command, env = process_of(wrapping, secret)
    env["ACTIVITY_URL"] = env["ACTIVITY_URL"].replace("//activity-service:", "//127.0.0.1:")  # The cluster's DNS.
    files = made["ConfigMap", "activity-service-upkeep"]["binaryData"]
    beside = await launch(command, metrics_port, env, files={name: base64.b64decode(files[name]) for name in files})
    await assert_probes_pass(wrapping)
    assert (await beside.stop(), await api.stop()) == (0, 0)


@pytest.fixture
async def cluster(launch, tmp_path):
    """An API server with no nodes, and a namespace that admits only pods of the strictest standard."""
    etcd = await asyncio.to_thread(from_conda_forge, "etcd=3.4.9") / "etcd"
    server = await asyncio.to_thread(from_conda_forge, "kubernetes-server=1.34.0") / "kube-apiserver"
    data, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    urls = f"--listen-client-urls={data} --advertise-client-urls={data} --listen-peer-urls={peer}"
    urls += f" --initial-advertise-peer-urls={peer} --initial-cluster=default={peer}"
    await launch([etcd, *urls.split()], 0, ready=False)
    signer, users = tmp_path / "signer.pem", tmp_path / "users.csv"
    await asyncio.to_thread(subprocess.run, ["openssl", "genrsa", "-out", signer], check=True, capture_output=True)
    users.write_text(f"{KEY},admin,1,system:masters\n")
    flags = f"""--etcd-servers={data} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}
        --cert-dir=. --token-auth-file={users} --endpoint-reconciler-type=none --service-cluster-ip-range=10.0.0.0/24
        --service-account-issuer=https://localhost --service-account-key-file={signer}
        --service-account-signing-key-file={signer} --disable-admission-plugins=ServiceAccount"""
    await launch([server, *flags.split()], 0, ready=False)
    api = Api(f"https://127.0.0.1:{port}")
    config = {
        "clusters": [{"name": "it", "cluster": {"server": api.url, "insecure-skip-tls-verify": True}}],
        "users": [{"name": "it", "user": {"token": KEY}}],
        "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it", "namespace": "team"}}],
        "current-context": "it",
    }
    (tmp_path / "kubeconfig").write_text(json.dumps(config))

    def call(method, path, body=None, kind="application/json"):
        sent = {} if body is None else {"json": body}
        return api.request(method, path, key=KEY, ssl=False, headers={"Content-Type": kind}, **sent)

    async def is_ready():
        try:
            return (await call("GET", "/readyz")).status == 200
        except aiohttp.ClientError:
            return False

    async with api.session:
        await eventually(is_ready, 150, 0.2)
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        answer(await call("POST", "/api/v1/namespaces", {"metadata": {"name": "team", "labels": labels}}), 201)
        yield call


async def test_chart_installs_after_its_migration_and_its_pods_are_admitted(helm, cluster, cassandra_url, launch):
    values = EVERYTHING | {"store": cassandra_url, "prometheus": {"enabled": False}}
    installing = asyncio.create_task(helm("install", "activity-service", values=values))
    hook = "/apis/batch/v1/namespaces/team/jobs/activity-service-migrate"
    deployments = "/apis/apps/v1/namespaces/team/deployments"

    async def job_is_made():
        assert not installing.done(), installing.result().stderr
        return (reply := await cluster("GET", hook)).status == 200 and reply.json

    job = await eventually(job_is_made, 100, 0.2)
    assert answer(await cluster("GET", deployments))["items"] == []
    command, env = process_of(job, SECRET)
    migration = await launch(command, 0, env, ready=False)
    assert (await migration.exited(100), "is up to date" in migration.log) == (0, True)
    now = job["metadata"]["creationTimestamp"]
    conditions = [{"type": name, "status": "True"} for name in ("SuccessCriteriaMet", "Complete")]
    status = {"startTime": now, "completionTime": now, "succeeded": 1, "conditions": conditions}
    answer(await cluster("PATCH", f"{hook}/status", {"status": status}, "application/merge-patch+json"))
    assert (await installing).returncode == 0, installing.result().stderr

    on_sqlite = await helm("install", "small", values=IMAGE)
    assert on_sqlite.returncode == 0, on_sqlite.stderr
    workloads = [job, *answer(await cluster("GET", deployments))["items"]]
    assert len(workloads) == 4
    for pod in [each["spec"]["template"]["spec"] for each in workloads]:
        for spec, status in ((pod, 201), (pod | {"securityContext": {}}, 403)):
            body = {"metadata": {"name": "trial"}, "spec": spec}
            answer(await cluster("POST", "/api/v1/namespaces/team/pods?dryRun=All", body), status)
