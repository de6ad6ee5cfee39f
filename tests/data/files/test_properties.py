"""A frame reads back in every dialect, and any bytes give a frame or a DDCError.

For a long search, with fresh random numbers: DDC_TORCH_EXAMPLES=20000 pytest THIS_FILE
"""

import bz2
import csv
import gzip
import io
import lzma
import os
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ddc_torch as ddc
from ddc_torch.data.files import column_types, delimited

EXAMPLES = os.environ.get("DDC_TORCH_EXAMPLES")
searched = settings(
    max_examples=int(EXAMPLES or 150),
    derandomize=EXAMPLES is None,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def as_if_long(path, **options):
    """Read a short file in the way of a long one: in blocks, and whole columns at once."""
    small = {"SAMPLE_ROWS": 3, "_BLOCK_BYTES": 40, "_FOOT_BYTES": 8}
    with (
        mock.patch.multiple(delimited, **small),
        mock.patch.object(column_types, "_SAMPLE_CELLS", 2),
    ):
        return ddc.read_table(path, **options)


WORDS = st.text("abcéß語 ,;|\"'#-\n", max_size=6).map(lambda text: f"w{text}z")
FLOATS = st.floats(-1e9, 1e9) | st.integers(-9999, 9999).map(lambda n: n / 100)
KINDS = [
    st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(0, 99),
    FLOATS,
    st.none() | FLOATS,
    WORDS,
    st.booleans(),
    st.integers(0, 999).map("0{:03}".format),
]


@st.composite
def frames(draw):
    rows = draw(st.integers(1, 25))
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=4))
    columns = [draw(st.lists(kind, min_size=rows, max_size=rows)) for kind in kinds]
    return {"id": [k // 2 for k in range(rows)]} | {f"v{k}": c for k, c in enumerate(columns)}


@searched
@given(
    frames(),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["NA", ".", "null"]),
    st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]),
)
@pytest.mark.thorough
def test_a_frame_reads_back(path, columns, separator, decimal, end, encoding, quoting, gap, pack):
    def cell(value):
        text = repr(value).replace(".", decimal) if isinstance(value, float) else str(value)
        quote = quoting == csv.QUOTE_ALL or separator in text or text.startswith("w")
        return gap if value is None else '"' + text.replace('"', '""') + '"' if quote else text

    rows = [list(columns), *zip(*columns.values(), strict=True)]
    text = "".join(separator.join(map(cell, row)) + end for row in rows)
    path.write_bytes(pack(text.encode(encoding)))
    # Among spaces, the lines of a cell are trimmed.
    blanks = {" *\n *": "\n"} if separator == " " else {"^$": ""}
    expected = pd.DataFrame(columns).fillna(np.nan).infer_objects().replace(blanks, regex=True)
    for read in (ddc.read_table, as_if_long):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = read(path, decimal=decimal).reset_index(drop=True)
        pd.testing.assert_frame_equal(found.replace(blanks, regex=True), expected, check_exact=True)


def samples():
    frame = pd.DataFrame({"id": [1, 1, 2], "x": [0.5, 2.0, 3.5], "a": pd.Categorical(list("uvu"))})
    writers = [
        frame.to_stata,
        frame.to_parquet,
        frame.to_excel,
        frame.to_feather,
        lambda file: np.save(file, np.eye(2)),
        lambda file: scipy.io.savemat(file, {"P": np.eye(2)}),
        lambda file: file.write(gzip.compress(frame.to_csv().encode(), mtime=0)),
    ]
    for write in writers:
        write(file := io.BytesIO())
        yield file.getvalue()
    with tempfile.TemporaryDirectory() as folder:
        pyreadstat.write_sav(frame[["id", "x"]], Path(folder, "a.sav"))
        rdata.write_rds(Path(folder, "a.rds"), frame, compression=None)
        yield from map(Path.read_bytes, sorted(Path(folder).iterdir()))


SAMPLES = list(samples())
PIECES = [*'0019.,,;;\t \n\n\r"#ae-+|é\0\x1a', "NA", "Total", "sep=", "1.10", "1.1", "0x1", "inf"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=60).map("".join).map(str.encode)
CELLS = st.lists(st.sampled_from([p for p in PIECES if p not in ",\n\r\0"]), max_size=2).map(
    "".join
)
TABLES = st.lists(st.tuples(CELLS, CELLS).map(",".join), max_size=12).map(
    lambda rows: "\n".join(["a,b", "1,2", "3,4", *rows]).encode()
)


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(0, 3))):
        content[draw(st.integers(0, len(content) - 1))] = draw(st.integers(0, 255))
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


@searched
@pytest.mark.filterwarnings("ignore")
@given(st.binary(max_size=60) | TEXTS | TABLES | damaged())
@pytest.mark.thorough
def test_any_bytes_give_a_frame_or_an_error_of_ours(path, content):
    path.write_bytes(content)
    with suppress(ddc.DDCError):
        assert np.isfinite(ddc.read_matrix(path)).all()
    for read in (ddc.read_table, as_if_long):
        with suppress(ddc.DDCError):
            assert len(read(path)) > 0


@searched
@pytest.mark.filterwarnings("ignore")
@given(TABLES)
@pytest.mark.thorough
def test_a_long_file_reads_as_a_short_one(path, content):
    path.write_bytes(content + b"\n5,6\n7,8\n9,10\n")

    def outcome(read):
        try:
            frame = read(path)
        except ddc.DDCError as error:
            return str(error)
        return frame.astype(object).where(frame.notna(), None).to_dict()

    assert outcome(as_if_long) == outcome(ddc.read_table)
