"""Pairwise masks: they cancel, they follow their description, and they change no result."""

import hashlib
import hmac
import math
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given
from hypothesis import strategies as st

from fedcp.common.conformal.task import Task
from fedcp.common.identity.keys import SiteKey
from fedcp.common.identity.masks import PairwiseMasks
from fedcp.common.messages.request import Request
from fedcp.common.queries import LabelCounts
from fedcp.simulations import simulate
from fedcp.simulations.runtimes import inprocess
from support.federations import site_rows


def masks_for(names):
    keys = {name: SiteKey() for name in names}
    roster = {name: key.public for name, key in keys.items()}
    return keys, {name: PairwiseMasks(name, key, roster) for name, key in keys.items()}


def request_of(names):
    query = LabelCounts(task=Task(classes=("x", "y")))
    return Request(run="r", round=0, query=query, rho=1, aggregation="secure", participants=names)


@given(
    st.lists(st.text(min_size=1, max_size=3), min_size=3, max_size=6, unique=True),
    st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=9),
)
def test_masks_cancel_among_any_participants_of_the_roster(names, values):
    masks, taking_part = masks_for(names)[1], names[1:]
    request, answer = request_of(taking_part), np.array(values, dtype=np.int64)
    masked = [masks[name].apply(request, answer).tolist() for name in taking_part]
    assert values not in masked and answer.tolist() == values
    totals = [sum(column) % 2**64 for column in zip(*masked, strict=True)]
    assert totals == [len(taking_part) * value % 2**64 for value in values]


def test_a_mask_is_chacha20_under_a_key_from_hkdf():
    """HKDF is spelled out from RFC 5869. RFC 8439's AEAD encrypts from the stream's 65th byte."""
    (keys, masks), request = masks_for("ab"), request_of(("a", "b"))
    secret = keys["b"].secret_with(keys["a"].public)
    purpose = b"fedcp pairwise mask 1" + keys["a"].public.agreement + keys["b"].public.agreement
    context = hashlib.sha256(request.model_dump_json().encode()).digest()
    key = hmac.digest(hmac.digest(context, secret, "sha256"), purpose + b"\x01", "sha256")
    stream = ChaCha20Poly1305(key).encrypt(bytes(12), bytes(96), None)[:96]
    assert masks["a"].apply(request, np.zeros(20, np.int64))[8:].astype("<i8").tobytes() == stream


@pytest.mark.parametrize(
    ("method", "epsilon"), [("auto", 1.0), ("dp-fedavg", 1.0), ("histogram", math.inf)]
)
def test_skipping_the_masks_in_process_changes_no_result(method, epsilon, monkeypatch):
    sites, masks = {name: site_rows(name) for name in "abcd"}, masks_for("abcd")[1]
    choices = {"method": method, "epsilon": epsilon, "seed": 3, "drop_at": {"d": 1}}
    skipped, build = simulate(sites, **choices), inprocess.simulated_sites
    monkeypatch.setattr(
        inprocess,
        "simulated_sites",
        lambda *given: {n: replace(site, masks=masks[n]) for n, site in build(*given).items()},
    )
    masked = simulate(sites, **choices)
    assert all(mask._secrets for mask in masks.values())  # they were used
    for name in sites:
        assert masked.sites[name].table.tolist() == skipped.sites[name].table.tolist()
