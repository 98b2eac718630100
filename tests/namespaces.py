"""A scheduler and two workers, each in a network namespace of its own, and a client in this process."""

import ipaddress
import json
import random
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

from clusters import Cluster

SERVERS = ("scheduler", "worker0", "worker1")
SUBNETS = ipaddress.ip_network("198.18.0.0/15")  # reserved for benchmarks


class NoNamespaces(Exception):
    """This process cannot make network namespaces."""


def _ip(command):
    return subprocess.run(["ip", *command.split()], check=True, stdout=subprocess.PIPE, text=True).stdout


def _claim_subnet():
    """An unused subnet, and the name of a new namespace that keeps other runs from taking it."""
    if not shutil.which("ip"):
        raise NoNamespaces("Network namespaces need the `ip` command.")
    routes = [route["dst"] for route in json.loads(_ip("-4 -json route"))]
    routed = [ipaddress.ip_network(route) for route in routes if route != "default"]
    subnets = list(enumerate(SUBNETS.subnets(new_prefix=29)))
    random.SystemRandom().shuffle(subnets)  # tests seed the ordinary generator
    for number, subnet in subnets:
        if not any(map(subnet.overlaps, routed)):
            attempt = subprocess.run(["ip", "netns", "add", f"daskhet{number}"], capture_output=True, text=True)
            if attempt.returncode == 0:
                return subnet, f"daskhet{number}"
            if "File exists" not in attempt.stderr:
                raise NoNamespaces(f"Network namespaces need the rights of root: {attempt.stderr.strip()}")
    raise NoNamespaces(f"All of {SUBNETS} is in use.")


def _delay(switch, port):
    """Whether the kernel could."""
    command = f"tc -n {switch} qdisc add dev {port} root netem delay 20ms limit 100000"
    return bool(shutil.which("tc")) and subprocess.run(command.split(), capture_output=True).returncode == 0


class NetworkCluster(Cluster):
    def __init__(self, folder, switch, addresses, delayed, environment):
        self.addresses, self.delayed = addresses, delayed
        self._switch, self._vacant = switch, iter(SERVERS)
        self._settings = [f"{name}={value}" for name, value in environment.items()]
        super().__init__(folder)

    def _next_host(self):
        host = next(self._vacant)
        return self.addresses[host], ["ip", "netns", "exec", f"{self._switch}-{host}", "env", *self._settings]

    def bytes_sent(self):
        """So far, by the client and by each of SERVERS."""
        ports = json.loads(_ip(f"-n {self._switch} -json -statistics link show master hub"))
        return {port["ifname"]: port["stats64"]["rx"]["bytes"] for port in ports if port}

    def bytes_moved(self):
        return sum(self.bytes_sent().values())

    def vanish(self, worker):
        """Cuts off the host of the worker at this address, as a power cut would: its peers get no FIN and no RST."""
        [host] = [host for host, address in self.addresses.items() if f"//{address}:" in worker]
        _ip(f"-n {self._switch} link set {host} down")


@contextmanager
def network_cluster(folder, environment=None):
    """`environment` is for the servers. If the cluster is `delayed`, each packet takes 20 ms from host to host."""
    with ExitStack() as stack:
        subnet, switch = _claim_subnet()
        stack.callback(_ip, f"netns delete {switch}")
        _ip(f"-n {switch} link add hub up type bridge")
        addresses = dict(zip(("client", *SERVERS), map(str, subnet.hosts()), strict=False))
        for host, address in addresses.items():
            inside = ""
            if host != "client":
                _ip(f"netns add {switch}-{host}")
                stack.callback(_ip, f"netns delete {switch}-{host}")
                inside = f"-n {switch}-{host}"
                _ip(f"{inside} link set lo up")
            _ip(f"{inside} link add {switch} type veth peer name {host} netns {switch}")
            stack.callback(_ip, f"{inside} link delete {switch}")
            _ip(f"-n {switch} link set {host} master hub up")
            _ip(f"{inside} address add {address}/{subnet.prefixlen} dev {switch}")
            _ip(f"{inside} link set {switch} up")
        delayed = all(_delay(switch, host) for host in addresses)
        yield stack.enter_context(NetworkCluster(folder, switch, addresses, delayed, environment or {}))
