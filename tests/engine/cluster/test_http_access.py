"""Who may open the dashboard: by default, only the user who started the run."""

import ctypes
import os
import socket
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from helpers import give_up, wait_for

from mcsim.engine.cluster import http_access
from mcsim.engine.cluster.http_access import is_from_owner
from mcsim.engine.cluster.scheduler import start_scheduler
from mcsim.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists sockets' owners")

STRANGER = 4322
WEBSOCKET = (
    "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
)


def socket_of(user, family=socket.AF_INET):
    """Make a socket that belongs to `user`. Linux lets one thread act as another user for that."""
    if user == os.geteuid():
        return socket.socket(family)
    if os.geteuid():
        give_up("only root can act as a second user")

    def make():
        ctypes.CDLL(None).setfsuid(user)
        return socket.socket(family)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


def http_status(user, port, path, headers=""):
    with socket_of(user) as client:
        client.settimeout(60)
        client.connect(("127.0.0.1", port))
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{headers}\r\n".encode())
        return int(client.makefile("rb").readline().split()[1])


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        yield listening


def accepted(server, client):
    host = "127.0.0.1" if client.family == socket.AF_INET else "::ffff:127.0.0.1"
    client.connect((host, server.getsockname()[1]))
    return server.accept()[0]


@pytest.mark.slow
def test_a_second_user_is_refused_on_every_route(tmp_path):
    owner = os.geteuid()
    with start_scheduler("127.0.0.1", tmp_path) as scheduler:
        port = scheduler.dashboard_port
        for path in ["/status", "/health", "/json/counts.json", "/statics/css/base.css"]:
            assert http_status(owner, port, path) == 200
            assert http_status(STRANGER, port, path) == 403
        for path in ["/status/ws", "/eventstream"]:
            assert http_status(owner, port, path, WEBSOCKET) == 101
            assert http_status(STRANGER, port, path, WEBSOCKET) == 403
        assert http_status(owner, port, f"/proxy/{port}/127.0.0.1/health") == 404


def test_a_second_user_who_connects_during_the_start_is_refused(tmp_path, monkeypatch):
    from distributed.node import ServerNode

    early = socket_of(STRANGER)
    start_http_server = ServerNode.start_http_server

    def start_and_connect(node, *arguments, **options):
        start_http_server(node, *arguments, **options)
        early.connect(("127.0.0.1", node.http_server.port))
        early.sendall(b"GET /health HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")

    monkeypatch.setattr(ServerNode, "start_http_server", start_and_connect)
    with early, start_scheduler("127.0.0.1", tmp_path):
        answer = early.makefile().read()
    assert answer.startswith("HTTP/1.1 403")
    assert "MCSIM_DASHBOARD=shared" in answer


def test_a_worker_has_no_http_server(tmp_path):
    def ports():
        connections = psutil.Process().net_connections()
        return {each.laddr.port for each in connections if each.status == psutil.CONN_LISTEN}

    with start_scheduler("127.0.0.1", tmp_path) as scheduler:
        before = ports()
        with scheduler.local_worker(1):
            (address,) = scheduler.workers()
            assert ports() - before == {int(address.rpartition(":")[2])}  # the one that takes TLS


def test_a_shared_dashboard_admits_a_second_user(tmp_path, monkeypatch):
    monkeypatch.setenv("MCSIM_DASHBOARD", "shared")
    with start_scheduler("127.0.0.1", tmp_path) as scheduler:
        assert http_status(STRANGER, scheduler.dashboard_port, "/health") == 200


def test_a_misspelt_setting_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MCSIM_DASHBOARD", "public")
    message = "MCSIM_DASHBOARD is 'public'"
    with pytest.raises(InputError, match=message), start_scheduler("127.0.0.1", tmp_path):
        pass


@pytest.mark.parametrize(
    ("system", "release", "is_private"),
    [
        ("linux", "6.1.0-18-amd64", True),
        ("linux", "5.15.0-microsoft-standard-WSL2", False),
        ("darwin", "23.1.0", False),
    ],
)
def test_the_owner_is_not_locked_out_where_owners_are_unknown(
    monkeypatch, system, release, is_private
):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", system)
        patch.setattr("platform.release", lambda: release)
        assert http_access.is_private() == is_private


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_the_owner_of_either_kind_of_socket_is_found(server, family):
    if family == socket.AF_INET6 and not Path("/proc/net/tcp6").exists():
        pytest.skip("IPv6 is switched off")
    for user in (os.geteuid(), STRANGER):
        with socket_of(user, family) as client, accepted(server, client) as connection:
            assert is_from_owner(connection) == (user != STRANGER)


@pytest.mark.parametrize("resets", [False, True])
def test_a_closed_socket_does_not_pass_as_root(server, resets):
    with socket_of(STRANGER) as client, accepted(server, client) as connection:
        if resets:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        port = client.getsockname()[1]
        client.close()

        def is_listed_as_strangers():
            rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines()[1:])
            return any(row[1].endswith(f":{port:04X}") and row[7] != "0" for row in rows)

        wait_for(lambda: not is_listed_as_strangers())
        assert not is_from_owner(connection)


def test_root_is_no_exception(server, monkeypatch):
    with socket_of(0) as client, accepted(server, client) as connection:
        monkeypatch.setattr("os.geteuid", lambda: STRANGER)
        assert not is_from_owner(connection)


@pytest.mark.parametrize(
    ("id_map", "is_nobody", "is_admitted"),
    [("0 0 4294967295", True, True), ("0 1000 1", False, True), ("0 1000 1", True, False)],
)
def test_in_a_user_namespace_nobody_may_be_anybody(
    server, monkeypatch, id_map, is_nobody, is_admitted
):
    for folder in ("self", "sys/kernel"):
        Path(folder).mkdir(parents=True)
    Path("net").symlink_to("/proc/net")
    Path("self/uid_map").write_text(id_map)
    Path("sys/kernel/overflowuid").write_text(str(os.geteuid() + (not is_nobody)))
    monkeypatch.setattr(http_access, "_PROC", Path.cwd())
    with socket.socket() as client, accepted(server, client) as connection:
        assert is_from_owner(connection) == is_admitted


def test_without_a_table_of_sockets_nobody_is_admitted(server, monkeypatch):
    monkeypatch.setattr(http_access, "_PROC", Path.cwd())
    with socket.socket() as client, accepted(server, client) as connection:
        assert not is_from_owner(connection)
