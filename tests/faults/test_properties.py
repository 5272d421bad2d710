"""Messages, manifests and traces, made by Hypothesis; and a short run of the fuzzer."""

from contextlib import suppress
from typing import get_args

import msgspec.inspect as types
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

from coordinator.connection import ConnectionHandler
from coordinator.dashboard.overview import overview
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.record.export import Export
from coordinator.scheduling import finish
from emulator.traces.readers.traces import read_trace
from emulator.traces.trace import Meeting, Trace
from emulator.traces.writers import as_csv, as_one
from protocol import wire
from protocol.errors import JobFailed, ProtocolError
from protocol.manifest import Manifest, Segment, SignedManifest
from protocol.messages.from_agent import FromAgent, Hello
from protocol.messages.from_coordinator import FromCoordinator, TrialRequest, TrialSchedule
from protocol.messages.packing import Packing
from protocol.units import DAY_S
from tests.faults.fuzzing import PARSERS, fuzz
from tests.support.story import introduce, story

KNOWN_WORDS = st.sampled_from(["film", "seed", "friend", "sub", "r1"])


def values_of(kind):
    """Whatever the wire's types admit, with words that the story knows mixed in."""
    match kind:
        case types.StructType():
            return (
                st.builds(kind.cls, *(values_of(field.type) for field in kind.fields))
                if kind.cls is not Segment
                else SEGMENTS
            )
        case types.UnionType():
            return st.one_of(*map(values_of, kind.types))
        case types.IntType():
            least = (
                -(2**63)
                if kind.ge is None and kind.gt is None
                else kind.ge
                if kind.gt is None
                else kind.gt + 1
            )
            return st.sampled_from([least, max(least, 0), max(least, 1)]) | st.integers(
                least, kind.le or 2**64 - 1
            )
        case types.FloatType():
            return st.floats(kind.ge, kind.le, allow_nan=False)
        case types.StrType():
            return KNOWN_WORDS | st.text(max_size=5)
        case types.BytesType():
            return st.binary(min_size=kind.min_length or 0, max_size=kind.max_length or 20)
        case types.ListType() | types.VarTupleType():
            return st.lists(values_of(kind.item_type), max_size=3).map(
                list if isinstance(kind, types.ListType) else tuple
            )
        case types.TupleType():
            return st.tuples(*map(values_of, kind.item_types))
        case types.DictType():
            return st.dictionaries(values_of(kind.key_type), values_of(kind.value_type), max_size=3)
        case types.LiteralType() | types.EnumType():
            return st.sampled_from(kind.values if isinstance(kind, types.LiteralType) else kind.cls)
    return {types.BoolType: st.booleans(), types.NoneType: st.none()}[type(kind)]


SEGMENTS = st.builds(Segment, st.binary(min_size=32, max_size=32), st.integers(1, 2_000_000))


@pytest.mark.parametrize("union", [FromAgent, FromCoordinator])
@given(data=st.data())
def test_a_message_survives_the_wire_and_no_part_of_it_passes_for_a_whole(union, data):
    message = data.draw(values_of(types.type_info(data.draw(st.sampled_from(get_args(union))))))
    frame = wire.encode(message)
    assert wire.decode_any(frame, union) == message
    with pytest.raises(ProtocolError):
        wire.decode_any(frame[: data.draw(st.integers(0, len(frame) - 1))], union)


class DeafConnection:
    def __init__(self):
        self._packing = Packing()

    def send(self, frame):
        assert wire.decode_any(self._packing.unpack(frame), FromCoordinator)

    def hang_up(self):
        pass


@pytest.mark.parametrize("policy", [Adaptive(), Paper()])
@settings(max_examples=60, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(st.lists(values_of(types.type_info(FromAgent)), min_size=3, max_size=12))
def test_no_message_from_one_member_stops_the_coordinator_serving_the_others(policy, messages):
    with story(policy, records_s=DAY_S) as s:
        introduce(s, segments=1)
        coordinator = s.world.coordinator
        handler = ConnectionHandler(coordinator, coordinator.fleet.admit("odd", "odd"), DeafConnection())
        for message in (Hello(b"", []), *messages):
            with suppress(JobFailed):
                handler.receive(wire.encode(message))
            s.wait(1)
        request = s.get("sub", "film", 100)
        s.wait(200)
        assert request.bytes.origin == request.size_bytes
        assert wire.encode(finish(overview(coordinator, ""))) and all(
            list(rows) is not None for _, rows in Export(coordinator.database, b"key").tables().values()
        )


@settings(max_examples=30, phases=[Phase.explicit, Phase.generate], suppress_health_check=list(HealthCheck))
@given(st.lists(values_of(types.type_info(FromCoordinator)), min_size=3, max_size=12))
@example([TrialSchedule("trial", 1.0, [TrialRequest(0, 1.0, "film")], [])])
@example([TrialSchedule("trial", 1.0, [TrialRequest(0, 1.0, "film")], [SignedManifest(b"", b"")])])
def test_no_message_from_the_coordinator_stops_an_agents_requests(messages):
    with story() as s:
        s.add("sub", upload_cap_bytes=10**9)
        s.publish(film=1)
        for message in messages:
            s.world.coordinator.fleet.devices["sub"].send(message)
            s.wait(61)
        s.restart("sub")
        request = s.get("sub", "film", 100)
        s.wait(200)
        assert request.bytes.total == request.size_bytes


@given(st.integers(0, 9_000_000), st.integers(1_000_000, 2_000_000), st.data())
def test_a_manifests_segments_tile_its_file_and_any_changed_bit_breaks_its_signature(
    size_bytes, step_bytes, data
):
    key, digests = (
        Ed25519PrivateKey.from_private_bytes(bytes(32)),
        (bytes(32),) * -(-size_bytes // step_bytes),
    )
    signed = SignedManifest.sign(
        manifest := Manifest("film", 1, size_bytes, step_bytes, digests, "http://x"), key
    )
    ends = [0, *(one.start_bytes + one.size_bytes for one in signed.verify(key.public_key()).segments())]
    assert ends == [*(one.start_bytes for one in manifest.segments()), size_bytes]
    changed = bytearray(signed.body + signed.signature)
    changed[data.draw(st.integers(0, len(changed) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    with pytest.raises(ProtocolError):
        SignedManifest(bytes(changed[:-64]), bytes(changed[-64:])).verify(key.public_key())


CONTACTS = st.tuples(st.integers(0, 300), st.integers(0, 40), st.permutations(["n0", "n1", "n2"]))


@pytest.mark.parametrize("write", [as_csv, lambda trace: as_one(trace)[0]])
@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(contacts=st.lists(CONTACTS, max_size=12), ending=st.sampled_from(["\n", "\r\n"]))
def test_a_trace_reads_back_with_each_pair_in_contact_at_just_the_same_moments(
    tmp_path, write, contacts, ending
):
    def moments(meetings):
        return {
            (*sorted((a, b)), half)
            for start, end, a, b in meetings
            for half in range(int(2 * start), int(2 * end) + 1)
        }

    raw = [
        Meeting(0, 1, "n0", "n1"),
        *(Meeting(start, start + length, *nodes[:2]) for start, length, nodes in contacts),
    ]
    (tmp_path / "trace").write_bytes(write(Trace.of(raw, "")).replace("\n", ending).encode())
    assert moments(read_trace(tmp_path / "trace").meetings) == moments(raw)


@pytest.mark.parametrize("parser", PARSERS)
def test_a_parser_reads_its_samples_and_meets_their_mutations_with_expected_errors_only(tmp_path, parser):
    parse, samples = PARSERS[parser]
    for sample in samples:
        (tmp_path / "input").write_bytes(sample)
        assert parse(tmp_path / "input")
    for number in range(40):
        fuzz(parser, number, tmp_path)
