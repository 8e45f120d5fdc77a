"""dBase tables, as they come with shapefiles and from older statistical systems."""

import struct

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae

FIELDS = [(b"CODE", b"C", 3), (b"NAME", b"C", 8), (b"RATE", b"N", 5), (b"URBAN", b"L", 1)]


def dbase(records, language=0, fields=FIELDS):
    lengths = (33 + 32 * len(fields), len(records[0]))
    head = struct.pack("<4BIHH17xB2x", 3, 120, 1, 1, len(records), *lengths, language)
    described = b"".join(struct.pack("<11sc4xH14x", *field) for field in fields)
    return head + described + b"\r" + b"".join(records) + b"\x1a"


def test_values_blanks_and_deleted_records(read):
    content = dbase([b" 001Tver      1.5T", b"*002deleted   2.0F", b" 003Omsk    *****F"])
    expected = {"CODE": ["001", "003"], "NAME": ["Tver", "Omsk"], "RATE": [1.5, np.nan]}
    table = read(content, "areas.dbf")
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected | {"URBAN": [True, False]}))
    with pytest.raises(sae.InputError, match="cut short"):
        read(content[:-9], "areas.dbf")


@pytest.mark.parametrize(
    ("name", "encoding", "declared"),
    [
        ("Тверь", "cp866", 0x65), ("Тверь", "cp866", "866"), ("Cádiz", "cp850", 0x14),
        ("Πάτρα", "cp1253", 0xCB), ("Muğla", "cp1254", 0xCA), ("Łódź", "iso8859_2", "88592"),
        ("Évora", "cp860", 0x24), ("Évora", "utf-8", 0x03), ("Évora", "utf-8", "65001"),
    ],
)  # fmt: skip
def test_text_is_in_the_encoding_of_the_header_or_the_cpg(read, tmp_path, name, encoding, declared):
    if isinstance(declared, str):
        (tmp_path / "areas.cpg").write_text(declared)
    record = b" 001" + name.encode(encoding).ljust(8) + b"  1.5T"
    content = dbase([record], declared if isinstance(declared, int) else 0)
    assert read(content, "areas.dbf")["NAME"].tolist() == [name]


def test_text_of_over_255_bytes_leaves_later_columns_in_place(read):
    fields = [(b"NOTE", b"C", 300), (b"RATE", b"N", 5)]
    table = read(dbase([b" " + b"7" * 299 + b"x  1.5"], fields=fields), "areas.dbf")
    assert table.to_dict("list") == {"NOTE": ["7" * 299 + "x"], "RATE": [1.5]}


def test_fields_of_one_name_are_both_kept(read):
    table = read(dbase([b" 1.50.2"], fields=[(b"poverty_ra", b"N", 3)] * 2), "areas.dbf")
    assert table.to_dict("list") == {"poverty_ra (1)": [1.5], "poverty_ra (2)": [0.2]}
