import unicodedata

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st

from protocol import identity, wire
from protocol.address import Address
from protocol.errors import BadInput, ProtocolError
from protocol.invite import Invite
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.from_agent import FromAgent
from protocol.messages.from_coordinator import FromCoordinator
from protocol.names import clean_name
from protocol.units import parse_distance, parse_duration, parse_size, parse_speed, show_size

KEY = Ed25519PrivateKey.generate()
MANIFEST = Manifest("talks/één.mp4", 1, 2_500_000, 2_000_000, (b"a" * 32, b"b" * 32))
INVITE = Invite(Address("192.0.2.7", 7420), b"f" * 32, b"s" * 16)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("20m", 1200), ("96H", 345_600), ("1.5d", 129_600), ("1h 30m", 5400), ("0", 0)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "size"), [("500MB", 5e8), ("2GiB", 2**31), ("1.5 mb", 1.5e6), ("0", 0), ("77", 77)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


def test_durations_in_words():
    texts = ("1 day", "12hrs", "2 Weeks", "1 hour 30 mins", "45 sec")
    assert list(map(parse_duration, texts)) == [86_400, 43_200, 1_209_600, 5400, 45]


def test_speeds_tell_bits_from_bytes():
    in_bits = ("2Mb/s", "2Mbps", "2mbps", "2 Mbit/s", "2mbit", "2Mb", "2000kb/s", "0.002Gbps")
    in_bytes = ("250kB/s", "250kB", "250kb", "250k", "250000", "0.25MBps", "250 kbytes/sec")
    assert set(map(parse_speed, in_bits + in_bytes)) == {250_000}
    for text in ("2mb/s", "2MBPS"):
        with pytest.raises(BadInput, match="bits or bytes"):
            parse_speed(text)


def test_distances():
    assert list(map(parse_distance, ("50", "50.0", "50 m", "0.05km"))) == [50] * 4


@pytest.mark.parametrize("parse", [parse_duration, parse_size, parse_speed, parse_distance, Address.parse])
@pytest.mark.parametrize(
    "text", ["", "-5s", "-5MB", "nan", "1e9x", "5 parsecs", "9" * 400, "host:99999", "²"]
)
def test_a_bad_value_is_shown_beside_a_good_one(parse, text):
    with pytest.raises(BadInput, match="write it like"):
        parse(text)


def test_a_size_is_rounded_before_its_unit_is_chosen():
    assert [show_size(size) for size in (999, 999_999, 2_500_000)] == ["999 B", "1.0 MB", "2.5 MB"]


@pytest.mark.parametrize("text", ["pi-3.local:7420", "192.0.2.7:1", "[::1]:7420", "[fe80::1%wlan0]:7421"])
def test_an_address_reads_back(text):
    assert str(Address.parse(text)) == text


@pytest.mark.parametrize(
    "name", ["", "..", "../x", "a/../../x", "/etc/x", "a//b", "a\\b", "a\nb", "a\udcff", "x" * 256]
)
def test_a_name_cannot_leave_its_folder_or_hide_in_a_log(name):
    with pytest.raises(BadInput, match="cannot be a content name"):
        clean_name(name)


def test_accents_are_one_name_however_they_were_typed():
    assert clean_name(unicodedata.normalize("NFD", "été 1.mp4")) == "été 1.mp4"


def test_a_manifest_verifies_only_unchanged_and_under_its_own_key():
    signed = SignedManifest.sign(MANIFEST, KEY)
    assert signed.verify(KEY.public_key()) == MANIFEST
    with pytest.raises(ProtocolError, match="signature"):
        signed.verify(Ed25519PrivateKey.generate().public_key())
    with pytest.raises(ProtocolError, match="signature"):
        SignedManifest(signed.body.replace(b"aaaa", b"aaab"), signed.signature).verify(KEY.public_key())


@pytest.mark.parametrize(
    "fields",
    [["../x", 1, 0, 1, []], ["x", 1, 5, 2_000_000, []], ["x", 1, 0, 0, []], ["x", 1, 1, 1, [b"short"]]],
)
def test_an_impossible_manifest_is_refused(fields):
    with pytest.raises(ProtocolError):
        SignedManifest(wire.encode(fields), b"").read()


def test_the_last_segment_is_the_remainder():
    assert [segment.size_bytes for segment in MANIFEST.segments()] == [2_000_000, 500_000]


@given(st.binary(max_size=60), st.sampled_from([FromAgent, FromCoordinator]))
def test_a_frame_that_is_no_message_is_a_protocol_error(junk, kind):
    with pytest.raises(ProtocolError):
        wire.decode_any(b"\x93\xa4Want" + junk[:1], kind)
    with pytest.raises(ProtocolError):
        wire.decode_any(junk, kind)


def test_an_invite_survives_line_wrapping():
    token = INVITE.token()
    assert Invite.parse(f" {token[:40]}\r\n{token[40:]}\n") == INVITE


@pytest.mark.parametrize(
    "spoil", [lambda t: t[:-3], lambda t: t[1:], lambda t: t[:30] + "é" + t[31:], str.upper]
)
def test_a_spoilt_invite_says_so(spoil):
    with pytest.raises(BadInput, match="incomplete or mistyped"):
        Invite.parse(spoil(INVITE.token()))


def test_certificates_hold_whatever_the_clock_says():
    key = Ed25519PrivateKey.generate().public_key()
    for pem in (
        identity.fleet_certificate(KEY),
        identity.coordinator_certificate(KEY, key),
        identity.device_certificate(KEY, key),
    ):
        certificate = x509.load_pem_x509_certificate(pem)
        assert certificate.not_valid_before_utc.timestamp() == 0
        assert certificate.not_valid_after_utc.year == 9999


def test_a_second_certificate_cannot_ride_along_with_the_fleets():
    ours, theirs = identity.fleet_certificate(KEY), identity.fleet_certificate(Ed25519PrivateKey.generate())
    assert identity.sole_certificate(ours + theirs) == ours
