"""Each release's messages mean the same today, and are sent the same. They may gain fields at their end."""

import json

import pytest
from msgspec import msgpack

from tests.formats.stored_fleet import RELEASES
from tests.formats.wire_samples import fields_of, read_and_rewrite


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_message_is_read_and_written_again_alike(release):
    for line in (release / "wire.jsonl").read_text().splitlines():
        sample = json.loads(line)
        kind, old = sample["kind"], bytes.fromhex(sample["hex"])
        value, new = read_and_rewrite(kind, old)
        assert agrees(fields_of(value), sample["fields"]), f"{value} was {sample['fields']}"
        if kind == "beacon":
            assert new == old
        elif kind == "signed manifest":
            assert begins_with(*(msgpack.decode(msgpack.decode(data)[0]) for data in (new, old)))
        else:
            assert begins_with(msgpack.decode(new), msgpack.decode(old)), value


def begins_with(new, old):
    if type(new) is not type(old):
        return False
    if isinstance(old, list):
        return len(new) >= len(old) and all(map(begins_with, new, old))
    if isinstance(old, dict):
        return all(key in new and begins_with(new[key], old[key]) for key in old)
    return new == old


def agrees(new, old):
    """Two fields that changed places would be written again alike. A renamed field is passed over."""
    if isinstance(old, dict):
        return all(agrees(new[name], old[name]) for name in old if name in new)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(agrees, new, old))
    return new == old
