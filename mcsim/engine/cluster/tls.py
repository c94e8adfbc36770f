"""A run's throw-away TLS keys. Their private folder also tells workers where the scheduler is."""

import datetime
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Security

PREFIX = "keys-"
CLOCK_SKEW = datetime.timedelta(days=2)


@contextmanager
def new_keys(within: Path) -> Iterator[Path]:
    within.mkdir(exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=within))
    try:
        for name, text in zip(("certificate", "key"), _certificate_and_key(), strict=True):
            (folder / f"{name}.pem").touch(0o600)
            (folder / f"{name}.pem").write_bytes(text)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _certificate_and_key() -> tuple[bytes, bytes]:
    """Dask's own would be valid only from now, and so not yet on a node whose clock is behind."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mcsim")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + datetime.timedelta(days=365))
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    return certificate.public_bytes(pem), private


def security_of(folder: Path) -> Security:
    certificate, key = str(folder / "certificate.pem"), str(folder / "key.pem")
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_cert": certificate for role in roles}
    files |= {f"tls_{role}_key": key for role in roles}
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def invite_workers(folder: Path, address: str) -> None:
    (folder / "address.new").write_text(address)
    (folder / "address.new").replace(folder / "address")


def latest_invitation(within: Path) -> tuple[Path, str] | None:
    """Keys and an address, from the folder of a run or of its keys. Listings pass NFS's cache."""
    found = []
    with suppress(OSError):
        inner = [within / name for name in os.listdir(within) if name.startswith(PREFIX)]
        for folder in [within, *inner]:
            with suppress(OSError):
                if "address" in os.listdir(folder):
                    file = folder / "address"
                    found.append((file.stat().st_mtime, folder, file.read_text()))
    return max(found)[1:] if found else None
