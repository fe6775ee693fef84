"""Proxies, certificates, and telling apart the reasons why a server cannot be reached."""

import base64
import ipaddress
from datetime import UTC, datetime, timedelta
from functools import partial

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from fedcp.client.network.adapter import Route, first_call
from fedcp.client.network.proxy import Proxy
from fedcp.client.network.troubles import trouble_in
from fedcp.common.errors import InputError, ProtocolError
from fedcp.common.identity.certificates import read_server_identity
from fedcp.server.network.adapter import listening
from support.cli import run
from support.federations import edit
from support.parties import PATIENCE, reserved_port, set_variables
from support.proxies import connect_proxy

PEM = serialization.Encoding.PEM
KEYS = {
    "RSA": partial(rsa.generate_private_key, 65537, 2048),
    "P-256": partial(ec.generate_private_key, ec.SECP256R1()),
    "P-384": partial(ec.generate_private_key, ec.SECP384R1()),
    "P-521": partial(ec.generate_private_key, ec.SECP521R1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
}
SIGNER, OTHER_SIGNER = KEYS["P-256"](), KEYS["P-256"]()


def certificate(key, *, days=(-9, 9), host="127.0.0.1", name="authority"):
    """An authority's own certificate, or one from the first authority for a server's key."""
    own = key in (SIGNER, OTHER_SIGNER)
    issuer, subject = map(x509.Name.from_rfc4514_string, (f"CN={name}", "CN=server"))
    dates = (datetime.now(UTC) + timedelta(each) for each in days)
    draft = x509.CertificateBuilder(issuer, issuer if own else subject, key.public_key(), 1, *dates)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    draft = draft.add_extension(x509.BasicConstraints(own, None), True).add_extension(names, False)
    return draft.sign(key if own else SIGNER, hashes.SHA256()).public_bytes(PEM)


def identity(kind="P-256", **more):
    key, form = KEYS[kind](), serialization.PrivateFormat.PKCS8
    return key.private_bytes(PEM, form, serialization.NoEncryption()), certificate(key, **more)


def checked(folder, key, chain):
    (folder / "key").write_bytes(key)
    (folder / "chain").write_bytes(chain)
    return read_server_identity(folder / "chain", folder / "key")


def trouble(address, authority, proxy=None, patience=PATIENCE):
    with pytest.raises(ProtocolError) as error:
        first_call(Route(address, authority, proxy and Proxy.parse(proxy)), patience=patience)
    return str(error.value)


def test_a_run_goes_through_a_proxy_that_sees_only_tls(lab):
    lab.init("abc")
    server = lab.server()
    server.says("Listening")
    with connect_proxy(lab.address) as proxy, reserved_port() as closed:
        nowhere = f"127.0.0.1:{closed.getsockname()[1]}"  # only the proxy leads to the server
        url = f"http://ward%5Cann:p@ss%3A1@{proxy.address}/"
        for name in "ab":
            edit(lab.home(name) / "site.toml", proxy=url, server=nowhere)
        variables = {"https_proxy": f"http://ann:secret@{nowhere}", "no_proxy": "*,127.0.0.1"}
        setting = partial(set_variables, variables)
        sites = [lab.site(name, faults=[setting]) for name in "abc"]
        said = [party.ends() for party in (*sites, server)]
    lab.check_calibration("abc")
    login = base64.b64encode(rb"ward\ann:p@ss:1").decode()
    assert len(proxy.requests) == 2
    for request in proxy.requests:
        assert request.startswith(f"CONNECT {nowhere} HTTP/") and f"Basic {login}\r" in request
    carried = b"".join(proxy.carried)
    assert len(carried) > 5000 and b"fedcp" not in carried and b"kind" not in carried
    assert f"through the proxy {proxy.address}, with TLS" in said[0]
    assert ["https_proxy is set, and is not used" in each for each in said[:3]] == [0, 0, 1]
    assert not any(word in each for word in ("p@ss", "secret", login) for each in said)


@pytest.mark.parametrize(
    "url", ["https://u:secret@h:1", "socks5://u:secret@h:1", "http://u:secret@h", "u:secret@h:1/x"]
)
def test_a_bad_proxy_is_refused_without_showing_its_password(tmp_path, url):
    text = f'name = "a"\nserver = "localhost:1"\nproxy = "{url}"\n[privacy]\nbudget = 1'
    (tmp_path / "site.toml").write_text(text)
    said = run("site", tmp_path, "--check").stderr
    assert "proxy: it must be http://HOST:PORT" in said and "secret" not in said


def test_a_check_of_the_connection_neither_joins_nor_spends(lab):
    lab.init("abc")
    check = partial(run, "site", lab.home("c"), "--check", "--connect")
    assert (refused := check()).returncode == 1 and "was refused" in refused.stderr
    server, sites = lab.server(), [lab.site(name) for name in "ab"]
    server.says("joined", times=2)
    assert "with TLS. It asks to calibrate at ε = 1" in check().stdout
    assert "'c'" not in server.output and lab.charges("c") == []
    for party in (lab.site("c"), server, *sites):
        party.ends()
    report = lab.check_calibration("abc")
    assert not any(report["turned_away"].values()) and report["repeated_rounds"] == 0


@pytest.mark.parametrize(
    ("served", "trusted", "cause"),
    [
        ({}, certificate(OTHER_SIGNER), "wrong authority"),
        ({}, certificate(OTHER_SIGNER, name="another"), "wrong authority"),
        ({"host": "127.0.0.2"}, certificate(SIGNER), "wrong host name"),
        ({"days": (-9, -1)}, certificate(SIGNER), "has expired"),
        ({"days": (1, 9)}, certificate(SIGNER), "not valid yet"),
    ],
    ids=["namesake", "stranger", "host", "expired", "early"],
)
def test_each_fault_of_a_certificate_is_told_apart_through_a_proxy_too(served, trusted, cause):
    with listening("127.0.0.1:0", identity(**served)) as grid:
        address = f"127.0.0.1:{grid.port}"
        assert cause in trouble(address, trusted)
        with connect_proxy(address) as proxy:
            assert cause in trouble(address, trusted, proxy.address)


def test_refusals_and_silence_are_told_apart():
    trusted = certificate(SIGNER)
    with reserved_port() as port:
        address = f"127.0.0.1:{port.getsockname()[1]}"
        assert "refused by the server's machine" in trouble(address, trusted)
        assert "refused by the proxy's machine" in trouble(address, trusted, address)
        for status, cause in ((403, "refused to"), (407, "password"), (502, "could not reach")):
            with connect_proxy(address, status) as proxy:
                said = trouble(address, trusted, proxy.address)
            assert cause in said and f"(HTTP {status})" in said
        port.listen()
        assert "timed out" in trouble(address, trusted, patience=0.4)


def test_words_in_a_hosts_name_are_no_diagnosis():
    details = "errors resolving tls.invalid:1: [field:hostname lookup error:Address lookup failed"
    assert trouble_in(details, "tls.invalid:1", None).startswith("no such name")
    assert "timed out" in trouble_in(
        "certificate.invalid:1: timeout", "certificate.invalid:1", None
    )


@pytest.mark.parametrize("kind", KEYS)
def test_a_server_starts_with_just_the_keys_that_grpc_can_serve_with(tmp_path, kind):
    pair = identity(kind)
    with listening("127.0.0.1:0", pair) as grid:
        route = Route(f"127.0.0.1:{grid.port}", certificate(SIGNER))
        with route.channel(PATIENCE) as channel, pytest.raises(grpc.RpcError) as error:
            channel.unary_unary("/no/method")(b"")
    if error.value.code() == grpc.StatusCode.UNIMPLEMENTED:  # the handshake worked
        assert checked(tmp_path, *pair) == pair
    else:
        with pytest.raises(InputError, match=f"{kind}, with which gRPC cannot serve"):
            checked(tmp_path, *pair)


def test_a_chain_hides_no_lapsed_certificate(tmp_path):
    valid, lapsed = certificate(SIGNER), certificate(SIGNER, days=(-9, -1))
    key, own = identity(days=(-9, -1))
    with pytest.raises(InputError, match="expired on"):
        checked(tmp_path, key, own + valid)
    key, own = identity()
    with pytest.raises(InputError, match=r"of the signer in .* expired on"):
        checked(tmp_path, key, own + lapsed)
    with pytest.raises(InputError, match="must come first"):
        checked(tmp_path, key, valid + own)
    unrelated = certificate(OTHER_SIGNER, days=(-9, -1), name="another")
    assert checked(tmp_path, key, own + valid + unrelated)[0] == key
