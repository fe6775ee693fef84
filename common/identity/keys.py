"""A site's key: Ed25519 to prove who it is, and X25519 to agree on masks with each other site."""

import base64
from dataclasses import dataclass, field
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from ..files.atomic import PathLike, warn_if_exposed
from ..files.documents import open_document, write_document

__all__ = ["PublicKey", "SiteKey"]

_PREFIX = "fedcp1:"


@dataclass(frozen=True)
class PublicKey:
    """The half that a site hands over. `str` gives the form that a roster holds."""

    signing: bytes
    agreement: bytes

    def __str__(self) -> str:
        return _PREFIX + base64.urlsafe_b64encode(self.signing + self.agreement).decode()

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raise `ValueError` for anything but a usable key. The text is never quoted back."""
        try:
            raw = base64.urlsafe_b64decode(text.removeprefix(_PREFIX))
            key = cls(raw[:32], raw[32:])
            # A point of low order would give a shared secret that everyone knows, and fails here.
            X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key.agreement))
            if str(key) == text:
                return key
        except ValueError:
            pass
        raise ValueError(f"it is not a public key made by fedcp init ({_PREFIX}...)")

    def verifies(self, signature: bytes, statement: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.signing).verify(signature, statement)
        except InvalidSignature:
            return False
        return True


@dataclass(frozen=True, eq=False)
class SiteKey:
    """The private half, which never leaves the site. `SiteKey()` makes a new one."""

    _signing: Ed25519PrivateKey = field(default_factory=Ed25519PrivateKey.generate, repr=False)
    _agreement: X25519PrivateKey = field(default_factory=X25519PrivateKey.generate, repr=False)

    @property
    def public(self) -> PublicKey:
        return PublicKey(
            self._signing.public_key().public_bytes_raw(),
            self._agreement.public_key().public_bytes_raw(),
        )

    def sign(self, statement: bytes) -> bytes:
        return self._signing.sign(statement)

    def secret_with(self, other: PublicKey) -> bytes:
        """Return the secret that only this key's owner and the other's can compute."""
        return self._agreement.exchange(X25519PublicKey.from_public_bytes(other.agreement))

    def save(self, path: PathLike) -> None:
        halves = {
            "signing": self._signing.private_bytes_raw().hex(),
            "agreement": self._agreement.private_bytes_raw().hex(),
        }
        write_document(path, "site-key", halves, private=True)
        warn_if_exposed(path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with open_document(path, "site-key") as saved:
            return cls(
                Ed25519PrivateKey.from_private_bytes(bytes.fromhex(saved["signing"])),
                X25519PrivateKey.from_private_bytes(bytes.fromhex(saved["agreement"])),
            )
