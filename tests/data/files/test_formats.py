"""Files as other programs write them, and frames of other libraries."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import scipy.io
import scipy.sparse
import xlwt

import ddc_torch as ddc
from ddc_torch.errors import FileError, OptionError, PanelError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")

ROLES = {"unit": "plant", "time": "year", "state": "age", "action": "renew"}
PLANTS = pd.DataFrame(
    {
        "plant": np.repeat(np.arange(1, 301), 4),
        "year": np.tile([1990, 1991, 1992, 1993], 300),
        "age": np.arange(1200) % 7,
        "renew": np.arange(1200) % 3 // 2,
        "cost": np.arange(1200) / 8,
    }
)
MOVES = np.array([[5.0, 1, 0], [2, 7, 3], [0, 4, 9]])


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def workbook(frame):
    frame.to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


def write_table(path, separator=" ", quote='"'):
    names = separator.join(f"{quote}{name}{quote}" for name in PLANTS)
    rows = [[f"{quote}{i + 1}{quote}", *map(str, row)] for i, *row in PLANTS.itertuples()]
    path.write_text("\n".join([names, *map(separator.join, rows)]) + "\n")


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Plants")
    for i, row in enumerate([["A title"], list(PLANTS), *PLANTS.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


CSV, VECTORS = PLANTS.to_csv(index=False), {name: PLANTS[name].to_numpy() for name in PLANTS}
WRITERS = {
    "zip": lambda p: zipped(p, {"a/b.csv": CSV, "__MACOSX/a/._b.csv": "x", "README.txt": "Hi"}),
    "zipped workbook": lambda p: zipped(p, {"a.xlsx": workbook(PLANTS)}),
    "zipped gzip": lambda p: zipped(p, {"a.csv.gz": gzip.compress(CSV.encode())}),
    "write.table": write_table,
    "write.table with commas": lambda p: write_table(p, ","),
    "write.table without quotes": lambda p: write_table(p, "\t", ""),
    "savetxt": lambda p: np.savetxt(p, PLANTS, header=" ".join(PLANTS)),
    "savetxt with commas": lambda p: np.savetxt(p, PLANTS, delimiter=",", header=",".join(PLANTS)),
    "savetxt with a title": lambda p: np.savetxt(
        p, PLANTS, "%9g", header="Made in 2020 by a script of our own\n" + " ".join(PLANTS)
    ),
    "MATLAB vectors": lambda p: scipy.io.savemat(p, VECTORS | {"n": 3}, appendmat=False),
    "MATLAB struct": lambda p: scipy.io.savemat(p, {"s": VECTORS}, False, do_compression=True),
    "Feather": PLANTS.to_feather,
    "SPSS": lambda p: pyreadstat.write_sav(PLANTS, p),
    "SAS transport": lambda p: pyreadstat.write_xport(PLANTS, p),
    "rds": lambda p: rdata.write_rds(p, PLANTS),
    "RData": lambda p: rdata.write_rda(p, {"plants": PLANTS, "n": 3}),
    "xls": write_xls,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_table(name, tmp_path):
    WRITERS[name](path := tmp_path / "file")
    assert ddc.read_table(path).to_dict("list") == PLANTS.to_dict("list")


@pytest.mark.parametrize("name", ["MATLAB struct", "Feather", "SPSS", "rds", "xls", "zip"])
def test_half_a_file_is_refused(name, tmp_path):
    WRITERS[name](path := tmp_path / "file")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(FileError, match="cut short"):
        ddc.read_table(path)


def test_damage_that_crashes_the_parser_is_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "file.mat", {"P": np.eye(2)})
    content = bytearray(path.read_bytes())
    # The type of the numbers, which SciPy looks up in a table without checking it.
    content[-40] = 0
    path.write_bytes(content)
    with pytest.raises(FileError, match="damaged"):
        ddc.read_matrix(path)


@pytest.mark.parametrize(("name", "module"), [("SPSS", "pyreadstat"), ("xls", "xlrd")])
def test_a_missing_extra_is_named(name, module, tmp_path, monkeypatch):
    WRITERS[name](path := tmp_path / "file")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"{module}.*\[formats\]"):
        ddc.read_table(path)


def test_an_archive_of_several_tables(tmp_path):
    zipped(path := tmp_path / "all.zip", {"raw/a.csv": CSV, "b.csv": "x,y\n1,2\n"})
    for wrong in (path, path / "c.csv"):
        with pytest.raises(FileError, match=r"'raw/a\.csv', 'b\.csv'"):
            ddc.read_table(wrong)
    assert len(ddc.read_table(path / "raw/a.csv")) == 1200


def test_decimal_commas_and_quoted_commas_among_spaces(tmp_path):
    (path := tmp_path / "file").write_text(
        'x town\n0,5 "Madison, WI"\nNA "Ames, IA"\n1,5 "Bath, ME"\n'
    )
    assert ddc.read_table(path).x.fillna(0).tolist() == [0.5, 0, 1.5]


def test_row_names_that_say_something_are_kept(tmp_path):
    (path := tmp_path / "file").write_text('"mpg" "cyl"\n"Fiat 128" 32.4 4\n"Valiant" 18.1 6\n')
    expected = {"row name": ["Fiat 128", "Valiant"], "mpg": [32.4, 18.1], "cyl": [4, 6]}
    assert ddc.read_table(path).to_dict("list") == expected
    path.write_text("id,price\n1,4,6\n2,3,5\n3,1,5\n")
    with pytest.raises(FileError, match="line 2 has 3"):
        ddc.read_table(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda p: scipy.io.savemat(p, {"P": MOVES, "beta": 0.9}, appendmat=False),
        lambda p: scipy.io.savemat(p, {"P": scipy.sparse.csc_array(MOVES)}, appendmat=False),
        lambda p: np.save(p, MOVES.astype(">f8")),
        lambda p: np.savetxt(p, MOVES, header="a b c"),
        lambda p: rdata.write_rds(p, MOVES),
        lambda p: p.write_text('"V1" "V2" "V3"\n"1" 5 1 0\n"2" 2 7 3\n"3" 0 4 9\n'),
    ],
)
def test_each_format_gives_the_matrix(write, tmp_path):
    write(path := tmp_path / "file.npy")
    assert ddc.read_matrix(path).tolist() == MOVES.tolist()


@pytest.mark.parametrize("cells", [[0.5, np.nan], [[1], [2]], ["", ""]])
def test_a_typed_matrix_with_a_hole_is_refused(cells, tmp_path):
    pd.DataFrame({"a": cells, "b": [0.5, 0.25]}).to_parquet(tmp_path / "file")
    with pytest.raises(FileError):
        ddc.read_matrix(tmp_path / "file")


def test_a_variable_is_chosen_by_name(tmp_path):
    scipy.io.savemat(path := tmp_path / "file.mat", {"P": MOVES, "p": MOVES.T})
    with pytest.raises(FileError, match=r"'P', 'p'.*sheet="):
        ddc.read_matrix(path)
    assert ddc.read_matrix(path, sheet="p").tolist() == MOVES.T.tolist()
    with pytest.raises(OptionError, match="decimal"):
        ddc.read_matrix(path, decimal=",")


FRAMES = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "lazy polars": lambda frame: pl.DataFrame(frame.to_dict("list")).lazy(),
    "Arrow": lambda frame: pa.table(frame.to_dict("list")),
    "big-endian": lambda frame: frame.astype({n: f">{t.kind}8" for n, t in frame.dtypes.items()}),
    "records": lambda frame: frame.astype(">f8").to_records(index=False),
}


@pytest.mark.parametrize("name", FRAMES)
def test_every_door_takes_other_frames(name):
    other, keys = FRAMES[name](PLANTS), {"unit": "plant", "time": "year"}
    found, expected = (ddc.Panel.from_frame(frame, **ROLES) for frame in (other, PLANTS))
    assert found.to_frame().to_dict("list") == expected.to_frame().to_dict("list")
    np.testing.assert_array_equal(
        *(ddc.transitions.transition_frequencies(f, **keys, state="age") for f in (other, PLANTS))
    )
    trips = PLANTS.assign(price0=1 + PLANTS.age, price1=1 + PLANTS.cost)
    homes = pd.DataFrame({"plant": np.arange(300, 0, -1), "income": np.arange(300)})
    bought = ddc.Purchases.from_wide(
        FRAMES[name](trips), household="plant", choice="renew", households=FRAMES[name](homes)
    )
    assert bought.choice.tolist() == PLANTS.renew.tolist()
    assert bought.households.income.tolist() == list(range(299, -1, -1))


def test_what_is_no_table_is_refused():
    with pytest.raises(PanelError, match="read_table"):
        ddc.Panel.from_frame("plants.csv", **ROLES)


def xdr(values, **attributes):
    """A vector as R serialises it: of doubles, of text, or a list of serialised vectors."""

    def ints(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def word(text):
        return ints(0x40009, len(text)) + text.encode()

    kind = {str: 16, bytes: 19}.get(type(values[0]), 14)
    item = {16: word, 19: bytes, 14: lambda value: np.array(value, ">f8").tobytes()}[kind]
    pairs = [ints(0x402, 1) + word(name) + value for name, value in attributes.items()]
    flags = kind | 0x200 * bool(pairs) | 0x100 * ("class" in attributes)
    return b"".join([ints(flags, len(values)), *map(item, values), *pairs, ints(254) * bool(pairs)])


def test_classes_of_r(tmp_path):
    def classed(values, *names, **attributes):
        return xdr(values, **attributes, **{"class": xdr(names)})

    columns = {
        "day": classed([18262.0, 18293.0], "IDate", "Date"),
        "hour": classed([1577833200.0] * 2, "POSIXct", "POSIXt", tzone=xdr(["Europe/Paris"])),
        "id": classed(np.array([2**60 + 1, 7]).view(float).tolist(), "integer64"),
        "size": classed(
            [9.0, 5.0], "haven_labelled", "double", labels=xdr([5.0, 9.0], names=xdr(["s", "l"]))
        ),
    }
    about = {"names": xdr(list(columns)), "row.names": xdr(["a", "b"])}
    tibble = classed(list(columns.values()), "tbl_df", "tbl", "data.frame", **about)
    (tmp_path / "file").write_bytes(
        b"X\n" + np.array([2, 0x40000, 0x20300], ">i4").tobytes() + tibble
    )
    frame = ddc.read_table(tmp_path / "file")
    assert frame.day.astype(str).tolist() == ["2020-01-01", "2020-02-01"]
    assert frame.hour[1] == pd.Timestamp("2020-01-01")
    assert frame.id.tolist() == [2**60 + 1, 7]
    assert [(label, label.code) for label in frame["size"]] == [("l", 9), ("s", 5)]
