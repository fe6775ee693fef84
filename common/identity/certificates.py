"""The server's TLS certificate: making one, and checking the files before gRPC sees them."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..errors import InputError
from ..files.configs import read_text

__all__ = ["Issued", "issue_certificate", "read_certificate", "read_server_identity"]

_LIFETIME = timedelta(days=730)
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True, repr=False)
class Issued:
    """Three PEM files. Sites get the `authority`; the server keeps the other two."""

    authority: bytes
    certificate: bytes
    private_key: bytes


def issue_certificate(hosts: Iterable[str]) -> Issued:
    """Certify these host names or addresses. The authority's key signs once, and is dropped."""
    authority_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    authority = _draft("fedcp authority", authority_key).add_extension(
        x509.BasicConstraints(ca=True, path_length=0), critical=True
    )
    names = x509.SubjectAlternativeName(map(_host_name, dict.fromkeys(hosts)))
    server = (
        _draft("fedcp server", key)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(names, critical=False)
    )
    return Issued(
        authority.sign(authority_key, hashes.SHA256()).public_bytes(_PEM),
        server.sign(authority_key, hashes.SHA256()).public_bytes(_PEM),
        key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )


def read_certificate(path: Path) -> bytes:
    """Return a PEM file of certificates, of which at least one is still valid."""
    content = read_text(path).encode()  # gRPC cannot pass over a byte-order mark
    try:
        end = max(each.not_valid_after_utc for each in x509.load_pem_x509_certificates(content))
    except ValueError:
        raise InputError(f"{path} is not a certificate in PEM form") from None
    if end < datetime.now(UTC):
        raise InputError(f"the certificate {path} expired on {end:%Y-%m-%d}")
    return content


def read_server_identity(certificate: Path, private_key: Path) -> tuple[bytes, bytes]:
    """Return the key and the certificate chain, once they are known to belong together."""
    chain, secret = read_certificate(certificate), read_text(private_key).encode()
    try:
        key = serialization.load_pem_private_key(secret, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{private_key} is not an unencrypted private key in PEM form") from None
    if x509.load_pem_x509_certificates(chain)[0].public_key() != key.public_key():
        raise InputError(f"{private_key} is not the key of the certificate {certificate}")
    return secret, chain


def _draft(subject: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "fedcp authority")]),
        subject_name=x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, subject)]),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=1),  # the sites' clocks may lag
        not_valid_after=now + _LIFETIME,
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
