"""Inspect the dashboard and the listening sockets of a run that a test has started."""

import asyncio
import http.client
import ssl
from urllib.parse import urljoin

import psutil
import pytest
from bokeh.client import pull_session
from bokeh.models import ColumnDataSource
from distributed import Security, rpc
from helpers import wait_for


def dashboard_tasks(address):
    """Wait for the dashboard's progress bars, and return {name: (replications done, total)}."""

    def read_bars():
        with pull_session(url=urljoin(address, "individual-progress")) as session:
            sources = session.document.select({"type": ColumnDataSource})
            tables = [source.data for source in sources if "name" in source.data]
            bars = {}
            for table in tables:
                rows = zip(table["name"], table["released"], table["all"], strict=True)
                for name, done, total in rows:
                    bars[name] = (done, total)
            return bars

    return wait_for(read_bars)


def _server_type(address, security):
    """Connect to a Dask server, and return what it says it is, such as "Scheduler"."""

    async def ask():
        arguments = security.get_connection_args("client")
        async with rpc(address, connection_args=arguments, timeout=1) as server:
            return (await asyncio.wait_for(server.identity(), 5))["type"]

    return asyncio.run(ask())


def _speaks_http(port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=2)
    try:
        connection.request("GET", "/health")
        return bool(connection.getresponse().status)
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


class _TrustingSecurity(Security):
    """Client settings that accept any server, so that a failed connection is the server's doing."""

    def get_connection_args(self, role):
        arguments = super().get_connection_args(role)
        arguments["ssl_context"].verify_mode = ssl.CERT_NONE
        return arguments


def assert_closed(processes, folder, address="127.0.0.1"):
    """Assert that the processes' ports are closed to strangers, and return the Dask servers' types.

    An HTTP server may listen only on loopback. Every other port must be a Dask server on `address`
    that accepts only the run's own keys, which are in `folder`.
    """
    listening = [
        connection.laddr
        for process in processes
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    servers = [
        (ip, port) for ip, port in listening if not (ip == "127.0.0.1" and _speaks_http(port))
    ]
    assert {ip for ip, _ in servers} <= {address}
    (keys,) = folder.glob("keys-*")
    assert keys.stat().st_mode & 0o077 == 0
    certificate = str(keys / "certificate.pem")
    key = str(keys / "key.pem")
    owner = Security(tls_ca_file=certificate, tls_client_cert=certificate, tls_client_key=key)
    stranger = _TrustingSecurity.temporary()
    for _, port in servers:
        for protocol, security in (("tcp", Security()), ("tls", stranger)):
            with pytest.raises((OSError, asyncio.TimeoutError)):
                _server_type(f"{protocol}://{address}:{port}", security)
    return sorted(_server_type(f"tls://{address}:{port}", owner) for _, port in servers)
