"""The server's TLS certificate: making one, and checking the files before gRPC sees them."""

import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..configs import read_text
from ..errors import InputError

__all__ = [
    "Issued",
    "certified_hosts",
    "issue_certificate",
    "read_certificate",
    "read_server_identity",
]

_LIFETIME = timedelta(days=730)
_AUTHORITY = "fedcp authority"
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
    authority = _draft(_AUTHORITY, authority_key).add_extension(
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


def certified_hosts(path: Path) -> list[str]:
    """Return the names on a certificate that `issue_certificate` made, expired or not."""
    own = _read_certificates(path)[1][0]
    if (issuer := own.issuer.rfc4514_string()) != f"CN={_AUTHORITY}":
        raise InputError(f"{path} is from your own authority ({issuer}), which must renew it")
    names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return [str(name.value) for name in names]


def read_certificate(path: Path) -> bytes:
    """Return a PEM file of authorities, of which at least one is still valid."""
    content, authorities = _read_certificates(path)
    _check_dates(authorities, str(path))
    return content


def read_server_identity(certificate: Path, private_key: Path) -> tuple[bytes, bytes]:
    """Return the key and the certificate chain, once it is known that gRPC can serve with them."""
    content, chain = _read_certificates(certificate)
    secret, own = read_text(private_key).encode(), chain[0]
    _check_dates([own], str(certificate))
    # A site may trust a later link directly, so only the lapse of the signer is sure to be fatal.
    if signers := [each for each in chain[1:] if each.subject == own.issuer]:
        _check_dates(signers, f"of the signer in {certificate}")
    try:
        key = serialization.load_pem_private_key(secret, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{private_key} is not an unencrypted private key in PEM form") from None
    if own.public_key() != key.public_key():
        raise InputError(
            f"{private_key} is not the key of the certificate {certificate}, "
            "in which the server's own must come first"
        )
    if kind := _unusable_kind(key):
        raise InputError(
            f"{private_key} is a key of the kind {kind}, with which gRPC cannot serve; "
            "get a certificate for an RSA, P-256 or P-384 key"
        )
    return secret, content


def _read_certificates(path: Path) -> tuple[bytes, list[x509.Certificate]]:
    content = read_text(path).encode()  # gRPC cannot pass over a byte-order mark
    try:
        return content, x509.load_pem_x509_certificates(content)
    except ValueError:
        raise InputError(f"{path} is not a certificate in PEM form") from None


def _check_dates(alternatives: list[x509.Certificate], name: str) -> None:
    start = min(each.not_valid_before_utc for each in alternatives)
    end = max(each.not_valid_after_utc for each in alternatives)
    if end < datetime.now(UTC):
        raise InputError(f"the certificate {name} expired on {end:%Y-%m-%d}")
    if start > datetime.now(UTC):
        raise InputError(f"the certificate {name} is not valid until {start:%Y-%m-%d %H:%M} UTC")


def _unusable_kind(key: object) -> str | None:
    """gRPC refuses most other keys. It loads Ed25519 and P-521, and then fails each handshake."""
    if isinstance(key, ec.EllipticCurvePrivateKey):
        usable = isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1)
        return None if usable else key.curve.name.replace("secp521r1", "P-521")
    if isinstance(key, rsa.RSAPrivateKey):
        return None
    return type(key).__name__.removesuffix("PrivateKey")


def _draft(subject: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, _AUTHORITY)]),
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
