"""Text reads the same in each encoding that Windows, Excel and editors save it in."""

import pytest

from cbp_gym import files

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
ROWS = "".join(f"pump-{row // 10},{row % 10 * 50},0.{row % 7 + 1},{row / 13:.3f}\n" for row in range(200))
WESTERN = {
    "shortest scenario": "format_version = 1\n",
    "scenario": 'format_version = 1\nid = "CBP-v0"\n\n[units]\nmoney = "€"\n',
    "JSON on one line": '{"format_version": 1, "name": "Stück", "values": [1.5, 2]}',
    "short log": "unit;time;°C;wear (µm)\nÖl;0;20,5;0\nÖl;50;21,5;0,3\n",
    "long log": "unit,time,rate,wear (µm)\n" + ROWS,
    "ruled title": "==========\n*** Relevé d’usure ***\n==========\nunit,time,rate,wear\n" + ROWS,
    "quoted cells": '"unit","time","rate","wear €"\n"' + ROWS.replace(",", '","').replace("\n", '"\n"') + '"',
    "DOS's end-of-file mark": "Gerät,time,rate,wear\n" + ROWS + "\x1a",
}


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("text", WESTERN.values(), ids=WESTERN)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_western_text_reads_the_same_in_every_encoding(text, encoding, newline):
    assert files.decode_text(text.replace("\n", newline).encode(encoding)) == text


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("name", ["泵", "ポンプ", "Насос", "Łódź"])
def test_names_in_other_scripts_read_the_same_in_every_unicode_encoding(name, encoding):
    text = "unit,time,rate,wear\n" + ROWS.replace("pump", name)
    assert files.decode_text(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("end", ["é", "é\n"])
def test_one_accent_after_megabytes_of_ascii_is_read(encoding, end):
    text = "unit,time,rate,wear\n" + ROWS * 1200 + end
    assert files.decode_text(text.encode(encoding))[-len(end) - 1 :] == "\n" + end


@pytest.mark.parametrize(
    ("note", "encoding"),
    [("geprüft", "cp850"), ("šťastný", "cp1250"), ("pièce", "mac_roman"), ("交換、済み", "shift_jis")],
)
def test_a_note_in_another_code_page_leaves_the_rest_readable(note, encoding):
    text = files.decode_text(f"unit,time,rate,wear,{note}\n{ROWS}".encode(encoding))
    assert text.startswith("unit,time,rate,wear,") and text.endswith(ROWS)
