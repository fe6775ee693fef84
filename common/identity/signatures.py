"""The server's signature on a file, which a site trusts exactly where it would trust TLS."""

import ipaddress

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509 import verification

from ..errors import InputError

__all__ = ["check_certified", "check_signature", "sign_as_server"]

# The web's profile also asks for key identifiers, which TLS does not, and fedcp's own lack.
_ANY, _EITHER = verification.ExtensionPolicy.permit_all(), verification.Criticality.AGNOSTIC


def sign_as_server(private_key: bytes, statement: bytes) -> bytes:
    """Sign with the server's TLS key. The same statement gets the same signature."""
    key = serialization.load_pem_private_key(private_key, password=None)
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(statement, padding.PKCS1v15(), hashes.SHA256())
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    return key.sign(statement, ec.ECDSA(hashes.SHA256(), deterministic_signing=True))


def check_signature(chain: bytes, signature: bytes, statement: bytes) -> None:
    """Refuse a statement that the key of the chain's first certificate did not sign."""
    try:
        key = x509.load_pem_x509_certificates(chain)[0].public_key()
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(signature, statement, padding.PKCS1v15(), hashes.SHA256())
        elif isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(signature, statement, ec.ECDSA(hashes.SHA256()))
        else:
            raise InvalidSignature
    except (InvalidSignature, UnsupportedAlgorithm, ValueError, x509.InvalidVersion):
        raise InputError("it is not signed by the server: it was altered or forged") from None


def check_certified(chain: bytes, authority: bytes, host: str) -> None:
    """Refuse a chain that the authority does not certify today, as a server of this name."""
    try:
        name: x509.IPAddress | x509.DNSName = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        name = x509.DNSName(host)
    policy = verification.PolicyBuilder().extension_policies(
        ca_policy=_ANY.require_present(x509.BasicConstraints, _EITHER, _is_authority),
        ee_policy=_ANY.require_present(x509.SubjectAlternativeName, _EITHER, None),
    )
    try:
        own, *signers = x509.load_pem_x509_certificates(chain)
        trusted = verification.Store(x509.load_pem_x509_certificates(authority))
        policy.store(trusted).build_server_verifier(name).verify(own, signers)
    except (verification.VerificationError, ValueError, x509.InvalidVersion):
        raise InputError(
            f"its certificate has expired, is not for {host}, or is not from this site's authority"
        ) from None


def _is_authority(_: object, __: object, constraints: x509.BasicConstraints) -> None:
    if not constraints.ca:
        raise ValueError("a signer is not an authority")
