"""Keep other users of this machine out of an HTTP server that listens on loopback.

Both ends of a loopback connection are sockets of this machine, and Linux lists each socket with the
user who made it. So the server needs no password: it looks up who owns the other end. That works
through `ssh -L` too, because sshd makes the forwarded connection as the user who logged in.

The check is made once for each connection, before anything is read from it. So it covers every
route, and websockets.
"""

import asyncio
import os
import platform
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream, UnsatisfiableReadError

from mcsim.errors import InputError

ACCESS_VARIABLE = "MCSIM_DASHBOARD"  # "private", which is the default, or "shared"

Address = tuple[str, int]  # an IPv4 address and a port

_PROC = Path("/proc")
_LOOKUP_ATTEMPTS = 3  # Linux may skip a socket if others open or close while the table is read
_REFUSAL_SECONDS = 5  # how long a refused client has to send its request
_MAX_REQUEST_BYTES = 65_536
_REFUSAL = (
    "HTTP/1.1 403 Forbidden\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n"
    "Only the user who started this run may open its dashboard.\n"
    f"To open it to all users of this machine, start the run with {ACCESS_VARIABLE}=shared.\n"
).encode()


def is_private() -> bool:
    """Return whether only the owner is to open the dashboard. Raises for a faulty setting."""
    setting = os.environ.get(ACCESS_VARIABLE) or "private"
    if setting not in ("private", "shared"):
        raise InputError(f'{ACCESS_VARIABLE} is {setting!r}. Set it to "private" or "shared"')
    # Under WSL the browser is a program of Windows, whose user Linux does not know.
    can_look_up = sys.platform == "linux" and "microsoft" not in platform.release().lower()
    return setting == "private" and can_look_up


def admit_only_owner(server: HTTPServer) -> None:
    """Make a server answer "403 Forbidden" on all connections but those of this process's user.

    Call this on the server's event loop, before that loop has had a turn to accept a connection.
    """
    serve = server.handle_stream

    async def serve_or_refuse(stream: IOStream, address: Address) -> None:
        # The look-up is made in a thread, since a busy node has thousands of sockets.
        if await asyncio.to_thread(is_from_owner, stream.socket):
            serve(stream, address)
        else:
            await _refuse(stream)

    server.handle_stream = serve_or_refuse  # type: ignore[assignment, method-assign]


async def _refuse(stream: IOStream) -> None:
    # Closing a socket with an unread request would reset it, and the client would see no reason.
    with suppress(OSError, UnsatisfiableReadError):
        request = stream.read_until(b"\r\n\r\n", _MAX_REQUEST_BYTES)
        await asyncio.wait_for(request, _REFUSAL_SECONDS)
        await stream.write(_REFUSAL)
    stream.close()


def is_from_owner(connection: socket.socket) -> bool:
    """Return whether this process's user has made an accepted connection. If in doubt, say no.

    Root is no exception, because some ssh servers and proxies connect as root for any user.
    """
    if sys.platform != "linux":
        return False
    try:
        for _ in range(_LOOKUP_ATTEMPTS):
            if users := set(_users_of_socket(connection.getpeername(), connection.getsockname())):
                # This raises if the client has reset the connection. Its port may then have passed
                # to another socket, which is the one that was found.
                connection.getpeername()
                return users == {os.geteuid()} and not _stands_for_many(os.geteuid())
    except (OSError, ValueError, IndexError):
        pass
    return False


def _users_of_socket(local: Address, remote: Address) -> Iterator[int]:
    """Yield the user id of the open socket that has these two ends, if there is one."""
    # An IPv6 socket can connect to an IPv4 address, which it then writes with this prefix.
    tables = [("tcp", socket.AF_INET, ""), ("tcp6", socket.AF_INET6, "::ffff:")]
    for name, family, prefix in tables:
        table = _PROC / "net" / name
        if not table.exists():  # as when IPv6 is switched off
            continue
        ends = [_as_in_table(family, prefix + host, port) for host, port in (local, remote)]
        wanted = f" {ends[0]} {ends[1]} "
        for row in table.read_text().splitlines():
            if wanted in row:
                fields = row.split()
                user = int(fields[7])
                inode = int(fields[9])
                if inode:  # a closed socket has none, and is listed as root's whoever made it
                    yield user


def _as_in_table(family: socket.AddressFamily, host: str, port: int) -> str:
    """Write an address as /proc/net does: as 32-bit words in this machine's byte order."""
    words = memoryview(socket.inet_pton(family, host)).cast("I")
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"


def _stands_for_many(user: int) -> bool:
    """Return whether this process sees other users under this id.

    In a user namespace, as in a container, all users from outside have the same id, that of
    "nobody". Outside any namespace, the map has one line that covers all ids.
    """
    id_map = _PROC / "self/uid_map"
    if not id_map.exists() or id_map.read_text().split() == ["0", "0", str(2**32 - 1)]:
        return False
    return user == int((_PROC / "sys/kernel/overflowuid").read_text())
