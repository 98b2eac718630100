"""The files in deploy/, with their commands run as local processes on loopback."""

import os
import re
import shlex
import signal
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import yaml
from clusters import wait_until
from dask.utils import parse_bytes
from distributed import Client, Security

import daskhet

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
ROWS, COLUMNS = 3000, 3
SMALL = ["--rows", str(ROWS), "--columns", str(COLUMNS)]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


@contextmanager
def started(command, environment=None, **options):
    environment = {**os.environ, "PATH": PATH, **(environment or {})}
    with subprocess.Popen(command, cwd=ROOT, env=environment, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in family(process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # orphans, such as a job that outlives its sbatch


def finished(command, environment=None):
    with started(command, environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        output, errors = process.communicate(timeout=120)
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def family(process):
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def listeners(process):
    sockets = [found for member in family(process) for found in member.net_connections("tcp")]
    return [found.laddr for found in sockets if found.status == psutil.CONN_LISTEN]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def local_fit():
    X, y, _, _ = daskhet.simulate(ROWS, COLUMNS)
    return daskhet.HetRegressor(scheduler="threads").fit(X, y)


def assert_example_succeeded(done, shared, local_fit):
    assert done.returncode == 0, done.stderr
    folder = shared / f"simulated-{ROWS}x{COLUMNS}"
    model = daskhet.load(folder / "model.json")
    np.testing.assert_allclose(model.params_, local_fit.params_, rtol=0, atol=1e-9)
    np.testing.assert_allclose(model.bse_, local_fit.bse_, rtol=1e-8)
    assert str(model.summary()) in done.stdout
    assert (folder / "checkpoint.json").exists()


@contextmanager
def tls_script(folder):
    with started(["python", "deploy/tls_cluster.py", folder, "--workers", "1"], stdout=subprocess.PIPE) as process:
        assert "client.env" in process.stdout.readline()
        lines = (folder / "client.env").read_text().splitlines()
        variables = dict(shlex.split(line)[1].split("=", 1) for line in lines)
        yield SimpleNamespace(
            process=process,
            folder=folder,
            address=variables["DASK_SCHEDULER_ADDRESS"],
            certificate=variables["DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"],
            key=variables["DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"],
        )


def greets(address, certificate=None, key=None):
    """Whether the server starts Dask's handshake. This side trusts anyone, so a refusal is the server's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certificate:
        context.load_cert_chain(certificate, key)
    where = urlsplit(address)
    with socket.create_connection((where.hostname, where.port), timeout=30) as plain:
        try:
            with context.wrap_socket(plain) as encrypted:
                return bool(encrypted.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    with tls_script(tmp_path_factory.mktemp("with space")) as running:
        security = Security(
            tls_ca_file=running.certificate, tls_client_cert=running.certificate, tls_client_key=running.key
        )
        with Client(running.address, security=security, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            running.workers = list(client.nthreads())
        yield running


def test_a_fit_over_tls_equals_the_local_fit(tls, tmp_path, local_fit):
    script = '. "$0" && python examples/on_a_cluster.py "$DASK_SCHEDULER_ADDRESS" "$@"'
    done = finished(["sh", "-c", script, tls.folder / "client.env", tmp_path, *SMALL])
    assert tls.address.startswith("tls://")
    assert_example_succeeded(done, tmp_path, local_fit)


def test_scheduler_and_workers_refuse_a_client_without_their_certificate(tls, tmp_path):
    stranger = Security.temporary()
    (tmp_path / "stranger.pem").write_text(stranger.tls_client_cert + stranger.tls_client_key)
    for address in (tls.address, *tls.workers):
        assert greets(address, tls.certificate, tls.key)
        assert not greets(address)
        assert not greets(address, tmp_path / "stranger.pem")


def test_a_client_without_tls_is_refused(tls):
    with pytest.raises(OSError, match=r"closed|Timed out"):
        Client(tls.address.replace("tls://", "tcp://"), timeout=0.5, set_as_default=False)


def test_the_tls_cluster_keeps_to_loopback_and_hides_its_key(tls):
    assert {address.ip for address in listeners(tls.process)} == {"127.0.0.1"}
    assert Path(tls.key).stat().st_mode & 0o077 == 0
    assert Path(tls.key).parent.stat().st_mode & 0o077 == 0


def test_a_second_tls_cluster_cannot_take_the_folder(tls):
    done = finished(["python", "deploy/tls_cluster.py", tls.folder])
    assert done.returncode == 2
    assert "Stop the cluster that wrote it" in done.stderr


@pytest.mark.cluster
def test_a_stopped_tls_cluster_leaves_no_process_and_no_key(tmp_path):
    with tls_script(tmp_path) as running:
        processes = family(running.process)
        running.process.terminate()
        assert running.process.wait(60) == 128 + signal.SIGTERM
        wait_until(lambda: all(has_ended(process) for process in processes))
    assert list(tmp_path.iterdir()) == []


def compose_services():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def manifests():
    folder = DEPLOY / "kubernetes"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    resources = [yaml.safe_load((folder / name).read_text()) for name in names]
    return {resource["kind"]: resource for resource in resources}


def pods():
    found = manifests()
    cluster = found["DaskCluster"]["spec"]
    return [cluster["scheduler"]["spec"], cluster["worker"]["spec"], found["Job"]["spec"]["template"]["spec"]]


def compose_commands():
    services = compose_services()
    return "scheduler", [(services[name]["command"], {}) for name in ("scheduler", "worker", "job")]


def kubernetes_commands():
    host = manifests()["DaskCluster"]["metadata"]["name"] + "-scheduler"
    from_operator = {"DASK_SCHEDULER_ADDRESS": f"tcp://{host}:8786", "DASK_WORKER_NAME": "worker-0"}
    commands = []
    for [container] in (pod["containers"] for pod in pods()):
        words = container["command"] + container.get("args", [])
        expanded = [re.sub(r"\$\((\w+)\)", lambda match: from_operator[match[1]], word) for word in words]
        commands.append((expanded, {variable["name"]: variable["value"] for variable in container.get("env", [])}))
    return host, commands


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def on_loopback(host, commands, port, dashboard_port, data):
    """The scheduler's, the worker's and the job's commands, with this machine's addresses and paths."""
    here = {
        "0.0.0.0": "127.0.0.1",
        "8786": str(port),
        "0.0.0.0:8787": f"127.0.0.1:{dashboard_port}",
        f"tcp://{host}:8786": f"tcp://127.0.0.1:{port}",
        "/data": str(data),
    }
    scheduler, worker, job = (([here.get(word, word) for word in words], variables) for words, variables in commands)
    for words, _ in (scheduler, worker, job):
        assert not any(re.search(r"0\.0\.0\.0|:878\d$", word) for word in words), "this would leave loopback"
    # Without it a worker listens on every interface, which only a container makes safe.
    worker[0].extend(["--host", "127.0.0.1"])
    job[0].extend(SMALL)
    return SimpleNamespace(scheduler=scheduler, worker=worker, job=job, data=data)


@pytest.mark.cluster
@pytest.mark.slow
def test_the_containers_commands_fit_the_example(tmp_path, local_fit):
    ports = free_ports(2)
    compose = on_loopback(*compose_commands(), *ports, tmp_path / "compose")
    kubernetes = on_loopback(*kubernetes_commands(), *ports, tmp_path / "kubernetes")
    assert compose.scheduler == kubernetes.scheduler  # so one serves both
    with ExitStack() as stack:
        commands = (compose.scheduler, compose.worker, kubernetes.worker)
        servers = [stack.enter_context(started(*command)) for command in commands]
        with ThreadPoolExecutor() as pool:
            jobs = [(pool.submit(finished, *files.job), files.data) for files in (compose, kubernetes)]
        for job, data in jobs:
            assert_example_succeeded(job.result(), data, local_fit)
        with Client(f"tcp://127.0.0.1:{ports[0]}", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        assert {address.port for address in listeners(servers[0])} == set(ports)
        assert {address.ip for server in servers for address in listeners(server)} == {"127.0.0.1"}


def test_a_worker_may_use_its_containers_memory_however_many_cores_the_host_has():
    compose, [kubernetes] = compose_services()["worker"], pods()[1]["containers"]
    for words, limit in (
        (compose["command"], compose["mem_limit"] + "ib"),
        (kubernetes["args"], kubernetes["resources"]["limits"]["memory"] + "B"),
    ):
        assert parse_bytes(words[words.index("--memory-limit") + 1]) == parse_bytes(limit)


def test_compose_publishes_only_the_dashboard_and_only_on_loopback():
    services = compose_services().values()
    assert [port for service in services for port in service.get("ports", [])] == ["127.0.0.1:8787:8787"]
    assert not any("network_mode" in service for service in services)


def test_kubernetes_publishes_nothing_and_admits_only_the_namespace_and_the_operator():
    found = manifests()
    assert not found.keys() & {"Service", "Ingress"}
    service = found["DaskCluster"]["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert "externalIPs" not in service
    for pod in pods():
        assert not pod.get("hostNetwork")
        assert not any("hostPort" in port for container in pod["containers"] for port in container.get("ports", []))
    policy = found["NetworkPolicy"]["spec"]
    assert (policy["podSelector"], policy["policyTypes"]) == ({}, ["Ingress"])
    [neighbours], [operator] = (rule["from"] for rule in policy["ingress"])
    assert neighbours == {"podSelector": {}}
    assert operator["namespaceSelector"]["matchLabels"]
    assert operator["podSelector"]["matchLabels"]


def test_the_job_and_the_workers_mount_the_same_data():
    services = compose_services()
    assert services["worker"]["volumes"] == services["job"]["volumes"] == [f"data:{services['job']['command'][-1]}"]
    _, worker, job = pods()
    claim = manifests()["PersistentVolumeClaim"]["metadata"]["name"]
    for pod in (worker, job):
        assert pod["volumes"] == [{"name": "data", "persistentVolumeClaim": {"claimName": claim}}]
        assert pod["containers"][0]["volumeMounts"] == [
            {"name": "data", "mountPath": job["containers"][0]["command"][-1]}
        ]


def slurm_script(tmp_path, sbatch, *arguments):
    """Run the script with shell scripts in place of SLURM's commands. A job's id is its process's."""
    for name, body in {"sbatch": sbatch, "scancel": f'touch "{tmp_path}/cancelled-$1"; kill "$1"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    loopback = next(name for name, found in psutil.net_if_addrs().items() if "127.0.0.1" in (a.address for a in found))
    options = ["--shared", tmp_path / "shared", "--interface", loopback, "--workers", "1", "--cores", "1"]
    return finished(["python", "deploy/slurm_cluster.py", *options, *arguments], {"PATH": f"{tmp_path}:{PATH}"})


@pytest.mark.cluster
@pytest.mark.slow
def test_the_slurm_script_runs_a_command_over_tls_and_cancels_its_jobs(tmp_path):
    # Without the caller's environment, as under `sbatch --export=NONE`.
    sbatch = f"""cd "{tmp_path}"; cp "$1" job.sh; sed '$s/^/exec /' job.sh > run.sh
        env -i sh run.sh > job.log 2>&1 &
        echo $! > job.id; echo "Submitted batch job $!" """
    script = """import dask, distributed
with distributed.Client() as client:
    print(client.submit(pow, 2, 10).result(60), dask.config.get("daskhet.cluster-timeout"))
raise SystemExit(7)"""
    done = slurm_script(tmp_path, sbatch, "--memory", "2GiB", "--", "python", "-c", script)
    assert (done.returncode, done.stdout) == (7, "1024 24h\n"), done.stderr
    job = (tmp_path / "job.sh").read_text()
    for expected in (
        "--cpus-per-task=1",
        "--mem=2G",
        "dask worker tls://127.0.0.1:",
        "--dashboard-address 127.0.0.1:0",
    ):
        assert expected in job
    assert (tmp_path / f"cancelled-{(tmp_path / 'job.id').read_text().strip()}").exists()
    assert not list((tmp_path / "shared").rglob("*.pem"))


@pytest.mark.cluster
def test_a_job_that_slurm_rejects_is_an_error_and_not_a_wait(tmp_path):
    done = slurm_script(tmp_path, "echo 'invalid partition specified' >&2; exit 1")
    assert done.returncode == 1
    message = done.stderr.partition("error: SLURM refused a job")[2]
    assert "invalid partition specified" in message
    assert "Traceback" not in message
