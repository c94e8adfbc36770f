"""Looking at the sockets of a run that a test has started."""

import asyncio
import http.client
import ssl

import psutil
import pytest
from bokeh.client import pull_session
from bokeh.models import ColumnDataSource
from distributed import Security, rpc
from helpers import wait_for


def dashboard_tasks(address):
    """The progress panel: by name, the replications that are done and all of them."""

    def names():
        with pull_session(url=address.replace("/status", "/individual-progress")) as session:
            sources = session.document.select({"type": ColumnDataSource})
            bars = [source.data for source in sources if "name" in source.data]
            rows = [
                row for b in bars for row in zip(b["name"], b["released"], b["all"], strict=True)
            ]
            return {name: (done, total) for name, done, total in rows}

    return wait_for(names)


def _identity(address, security):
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


class _Trusting(Security):
    """Accepts any server, so that a refusal is the server's."""

    def get_connection_args(self, role):
        arguments = super().get_connection_args(role)
        arguments["ssl_context"].verify_mode = ssl.CERT_NONE
        return arguments


def assert_closed(processes, folder, address="127.0.0.1"):
    """HTTP is on loopback, and Dask on `address` for the run's keys alone. Returns who listens."""
    listening = (
        s for p in processes for s in p.net_connections() if s.status == psutil.CONN_LISTEN
    )
    sockets = [each.laddr for each in listening]
    ports = [each for each in sockets if not (each.ip == "127.0.0.1" and _speaks_http(each.port))]
    assert {each.ip for each in ports} <= {address}
    (keys,) = folder.glob("keys-*")
    assert keys.stat().st_mode & 0o077 == 0
    certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
    owner = Security(tls_ca_file=certificate, tls_client_cert=certificate, tls_client_key=key)
    stranger = _Trusting.temporary()
    for _, port in ports:
        for protocol, security in (("tcp", Security()), ("tls", stranger)):
            with pytest.raises((OSError, asyncio.TimeoutError)):
                _identity(f"{protocol}://{address}:{port}", security)
    return sorted(_identity(f"tls://{address}:{port}", owner) for _, port in ports)
