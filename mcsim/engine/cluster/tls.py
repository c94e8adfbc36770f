"""Create a run's temporary TLS keys, and tell Dask workers where to find their scheduler.

The keys and the address are in one folder that only the user can read, and that is deleted when
the run ends. Do not change the names below. Worker jobs look for them, even jobs that an earlier
run left in the queue. STORE.run is the *run folder*, next to the folder of results.

    STORE.run/keys-XXXX/
        certificate.pem, key.pem    shared by the scheduler, its client and its workers
        address                     the scheduler's address, for workers that Slurm starts
"""

import datetime
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from distributed import Security

KEYS_FOLDER_PREFIX = "keys-"
MAX_CLOCK_SKEW = datetime.timedelta(days=2)  # how far a worker's clock may lag the scheduler's


class SchedulerContact(NamedTuple):
    """What a worker needs in order to connect to a scheduler."""

    keys: Path  # the folder of the TLS keys
    address: str


@contextmanager
def temporary_keys(run_folder: Path) -> Iterator[Path]:
    """Yield a new private folder in `run_folder` with a certificate and key, and then delete it."""
    run_folder.mkdir(exist_ok=True)
    keys = Path(tempfile.mkdtemp(prefix=KEYS_FOLDER_PREFIX, dir=run_folder))
    try:
        certificate, key = _new_certificate_and_key()
        for path, content in [(keys / "certificate.pem", certificate), (keys / "key.pem", key)]:
            path.touch(0o600)  # first, so that the content is never in a file that others can read
            path.write_bytes(content)
        yield keys
    finally:
        shutil.rmtree(keys, ignore_errors=True)


def _new_certificate_and_key() -> tuple[bytes, bytes]:
    """Return a self-signed certificate and its private key, both in PEM format.

    Dask can make these too. But its certificate is valid only from the present moment, so a node
    whose clock is behind would refuse it.
    """
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mcsim")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - MAX_CLOCK_SKEW)
        .not_valid_after(now + datetime.timedelta(days=365))
        .sign(key, hashes.SHA256())
    )
    key_pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return certificate.public_bytes(serialization.Encoding.PEM), key_pem


def load_security(keys: Path) -> Security:
    """Return Dask's settings for connections on which both ends must have these keys."""
    certificate = str(keys / "certificate.pem")  # it is self-signed, so it is its own authority too
    files = {}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_cert"] = certificate
        files[f"tls_{role}_key"] = str(keys / "key.pem")
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def publish_address(keys: Path, address: str) -> None:
    """Write the scheduler's address beside the keys. The rename makes the write atomic."""
    draft = keys / "address.new"
    draft.write_text(address)
    draft.replace(keys / "address")


def latest_contact(folder: Path) -> SchedulerContact | None:
    """Return the keys and address of the latest `publish_address`, or None if there are none.

    `folder` is a folder of keys, or the run folder that contains it. This lists each folder
    instead of asking whether a file exists, because a listing bypasses NFS's cache.
    """
    published = []
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if name.startswith(KEYS_FOLDER_PREFIX)]
        for keys in [folder, *(folder / name for name in names)]:
            with suppress(OSError):
                if "address" in os.listdir(keys):
                    file = keys / "address"
                    written_at = file.stat().st_mtime
                    published.append((written_at, SchedulerContact(keys, file.read_text())))
    if not published:
        return None
    _, latest = max(published)
    return latest
