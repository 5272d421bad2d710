import gzip
import lzma

import pytest

from machine import text
from machine.archives import TooLarge
from machine.text import read_first_lines, read_text
from protocol.errors import BadInput

LINES = "".join(f"line {number}\r\n" for number in range(1000))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_the_top_of_a_file_can_be_read_when_the_whole_is_too_large(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100)
    (path := tmp_path / "log").write_bytes(pack(LINES.encode()))
    with pytest.raises(TooLarge):
        read_text(path, 100)
    assert read_first_lines(path, 2) == {"log": "line 0\nline 1\n"}
    with pytest.raises(TooLarge, match="ask for fewer"):
        read_first_lines(path, 50)


@pytest.mark.parametrize("data", [LINES.encode("utf-16"), LINES.replace("\n", "").encode()])
def test_the_top_is_the_same_however_lines_end(tmp_path, data):
    (path := tmp_path / "log").write_bytes(data)
    assert read_first_lines(path, 2) == {"log": "line 0\nline 1\n"}


def test_zstandard_is_refused_by_name(tmp_path):
    (path := tmp_path / "log.zst").write_bytes(b"\x28\xb5\x2f\xfd\x04\x58\x11\x00\x00a\n")
    with pytest.raises(BadInput, match="zstd -d"):
        read_first_lines(path, 1)
