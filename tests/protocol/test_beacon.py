from ipaddress import IPv6Address
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from protocol import direct_link
from protocol.beacon import (
    INVENTORY_VERSIONS,
    MAX_WANTS,
    NONCES,
    NUMBERS,
    SERIALS,
    Beacon,
    BeaconKey,
    Step,
    is_later,
    may_want,
    want_filter,
)

KEY = BeaconKey(bytes(range(16)))


def below(limit):
    return st.integers(0, limit - 1)


COMMON = {
    "number": below(NUMBERS),
    "serial": below(SERIALS),
    "inventory_version": below(INVENTORY_VERSIONS),
    "port": below(65_536),
    **dict.fromkeys(("wants", "in_cell", "can_join", "can_host"), st.booleans()),
}
BEACONS = st.builds(Beacon, host=st.none() | st.ip_addresses(v=4).filter(int).map(str), **COMMON) | st.builds(
    Beacon,
    step=st.sampled_from([Step.CALLING, Step.HOSTING]),
    partner=below(NUMBERS),
    nonce=below(NONCES),
    **COMMON,
).filter(lambda beacon: beacon.partner != beacon.number)
BEACONS |= st.builds(Beacon, declines=below(NONCES), **COMMON)


@given(BEACONS)
def test_a_beacon_is_one_uuid_that_only_its_key_opens(beacon):
    record = KEY.seal(beacon)
    assert len(record) == 16
    assert KEY.open(record) == beacon
    assert BeaconKey(bytes(16)).open(record) is None


def test_the_layout_is_the_documented_one():
    beacon = Beacon(
        number=0x0102,
        serial=0x030405,
        wants=True,
        can_host=True,
        inventory_version=0x206,
        host="192.0.2.7",
        port=7421,
    )
    assert KEY._decrypt(KEY.seal(beacon)).hex(" ") == "00 00 00 01 02 03 04 05 92 06 c0 00 02 07 1c fd"


def test_a_query_has_its_own_layout():
    query = Beacon(number=0x0102, serial=0x030405, step=Step.CALLING, partner=0x0607, wanted=0x08090A0B0C0D)
    assert KEY._decrypt(KEY.seal(query)).hex(" ") == "00 00 01 01 02 03 04 05 06 07 08 09 0a 0b 0c 0d"
    assert KEY.open(KEY.seal(query)) == replace(query, wants=True, can_join=True, can_host=True, nonce=0x0304)


@pytest.mark.parametrize(("wants", "most_passing"), [(1, 2), (3, 50), (6, 400), (MAX_WANTS, 6000)])
def test_a_filter_passes_all_that_is_wanted_and_little_else(wants, most_passing):
    random, passing = Random(1), 0
    for _ in range(100):
        digests = [random.randbytes(32) for _ in range(wants + 100)]
        wanted = want_filter(digests[:wants])
        assert all(may_want(wanted, digest) for digest in digests[:wants])
        passing += sum(may_want(wanted, digest) for digest in digests[wants:])
    assert passing <= most_passing, "of 10,000"
    assert want_filter(digests[: MAX_WANTS + 1]) == 0


def test_no_bit_of_the_record_outlasts_a_rotation():
    records = [int.from_bytes(KEY.seal(Beacon(number=7, serial=serial))) for serial in range(400)]
    assert all(150 < sum(record >> bit & 1 for record in records) < 250 for bit in range(128))


def test_other_adverts_and_altered_beacons_do_not_open():
    random, sealed = Random(1), int.from_bytes(KEY.seal(Beacon(number=7)))
    others = [random.randbytes(length) for length in range(32) for _ in range(20)]
    others += [random.randbytes(16) for _ in range(20_000)]
    others += [(sealed ^ 1 << bit).to_bytes(16) for bit in range(128)]
    assert not any(map(KEY.open, others))
    assert KEY.open(sealed.to_bytes(16)), "a record of another length must not upset the cipher"


def test_serials_wrap():
    assert is_later(1, 0) and is_later(0, SERIALS - 1)
    assert not is_later(5, 5) and not is_later(SERIALS - 1, 0)


def test_each_hotspot_has_its_own_valid_credentials():
    networks = [
        direct_link.hotspot(*inputs) for inputs in [(b"a", 1, 11), (b"b", 1, 11), (b"a", 11, 1), (b"a", 1, 2)]
    ]
    assert (
        len({network.ssid for network in networks}) == len({network.passphrase for network in networks}) == 4
    )
    assert all(len(network.ssid) <= 32 and 32 <= len(network.passphrase) <= 63 for network in networks)


def test_a_cell_has_a_local_unicast_bssid_and_devices_have_link_local_addresses():
    assert direct_link.cell(b"one").bssid[0] == 2 and len(direct_link.cell(b"one").bssid) == 6
    assert direct_link.cell(b"one") != direct_link.cell(b"other")
    assert IPv6Address(direct_link.link_local("a")).is_link_local
    assert direct_link.link_local("a") != direct_link.link_local("b")
