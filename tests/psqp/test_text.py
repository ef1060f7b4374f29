"""Short files of names, whose encoding is the hardest to tell."""

import pytest

from psqp.text import decode

LATIN = ["", "x", "é\n", "débit\n", "Temp[°C]", "m³\nm³\n", "_[1]\n€\n"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("text", [*LATIN, "fs.unit.ΔP[0.0]\n", "温度\n", "поток\n"])
def test_unicode_is_read_as_it_was_written(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("text", LATIN)
def test_so_is_the_code_page_of_windows(text):
    assert decode(text.replace("\n", "\r\n").encode("cp1252")) == text


def test_a_comment_in_another_code_page_spares_the_rest():
    assert decode("HS71 # 温度、流量\nHS6".encode("shift_jis")).endswith("\nHS6")
