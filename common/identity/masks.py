"""Pairwise masks, which hide each site's answer and cancel in the sum (Bonawitz et al., 2017).

Each pair of sites shares an X25519 secret, through keys on the roster. HKDF turns that secret and
the request's context into a ChaCha20 key. One site of the pair adds the stream, and the other
subtracts it, modulo 2⁶⁴. Sites that were sent different requests use unrelated streams.

There is no unmasking step, so a sum that lacks a site stays uniform. Two answers must never be
masked under one context; the ledger sees to that.
"""

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..errors import RefusalError
from ..messages.request import Request
from ..validation import Ints
from .keys import PublicKey, SiteKey

__all__ = ["PairwiseMasks"]

_PURPOSE = b"fedcp pairwise mask 1"


class PairwiseMasks:
    def __init__(self, name: str, key: SiteKey, roster: Mapping[str, PublicKey]) -> None:
        self._name, self._key, self._roster = name, key, roster
        self._secrets: dict[str, bytes] = {}

    def check(self, request: Request) -> None:
        if not all(name in self._roster for name in request.participants):
            raise RefusalError("a participant is not on this site's roster")

    def apply(self, request: Request, answer: Ints) -> Ints:
        masked = answer.copy()  # 64-bit integers wrap round, which is arithmetic modulo 2⁶⁴
        for other in request.participants:
            if other > self._name:
                masked += self._stream(other, request.context, len(answer))
            elif other < self._name:
                masked -= self._stream(other, request.context, len(answer))
        return masked

    def _stream(self, other: str, context: bytes, length: int) -> Ints:
        if other not in self._secrets:
            self._secrets[other] = self._key.secret_with(self._roster[other])
        pair = b"".join(self._roster[name].agreement for name in sorted((self._name, other)))
        key = HKDF(SHA256(), 32, salt=context, info=_PURPOSE + pair).derive(self._secrets[other])
        # The key serves one stream only, so a fixed nonce is safe.
        cipher = Cipher(ChaCha20(key, bytes(16)), mode=None).encryptor()
        return np.frombuffer(cipher.update(bytes(8 * length)), dtype="<i8")
