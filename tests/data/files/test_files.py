import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ddc_torch.data.files import read_matrix, read_table
from ddc_torch.data.reading import columns
from ddc_torch.data.reading.times import periods
from ddc_torch.errors import DataWarning, FileError, OptionError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")

CLEAN = "id,price,choice\n1,4.6,café\n1,1250.5,None\n2,0.125,café\n"
EXPECTED = {"id": [1, 1, 2], "price": [4.6, 1250.5, 0.125], "choice": ["café", "None", "café"]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ", ",\xa0")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n,,\n")),
        *(top + CLEAN for top in ("Sales\n\n", "Sales,,\n", "# a, b, c\n", "sep=,\n")),
        GERMAN,
        "sep=;\nSales, by trip, 2020\n" + GERMAN.replace("1250", "1.250"),
        CLEAN.replace("1250.5", '"$1,250.50" '),
        CLEAN.replace("\n2", "\nid,price,choice\n2"),
        CLEAN.replace("\n2", "\n\uff12") + "\x1a",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_variations_give_the_clean_table(save, content):
    assert read_table(save(content)).to_dict("list") == EXPECTED


def test_index_is_the_line_and_later_errors_name_it(save):
    frame = read_table(save('Title\n\nid;x;note\n1;0,5;"two\nlines"\n\n2;;c\n'))
    assert frame.index.tolist() == [4, 7]
    with pytest.raises(columns.PanelError, match="missing in line 7"):
        columns.numbers(frame["x"])


def test_spaces_within_quotes_stay(save):
    frame = read_table(save('id,note\n1,"12"" , wide" \n2,"a\n"" ,b"\n"3" ,"" \n'))
    assert frame.note.fillna("").tolist() == ['12" , wide', 'a\n" ,b', ""]


def test_code_pages(save):
    with pytest.warns(DataWarning, match="line 2.*café.*encoding="):
        assert read_table(save(CLEAN.encode("cp1252"))).to_dict("list") == EXPECTED
    path = save("id,цена\n1,2\n".encode("cp1251"))
    with pytest.raises(FileError, match="encoding="):
        read_table(path)
    assert list(read_table(path, encoding="cp1251")) == ["id", "цена"]


def test_ids_keep_every_digit(save):
    big = 2**53 + 1
    frame = read_table(save(f'a,b,c,d\n007,{big},{10**20 + 1},="01"\n7,1,{10**20},="1"\n'))
    assert frame.iloc[0].tolist() == ["007", big, str(10**20 + 1), "01"]
    assert read_table(save(f"a,b\n{big},1\n,2\n"))["a"].iloc[0] == str(big)


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("x;y\n1.234;1\n", "'1.234' in line 2.*decimal=", {"decimal": ","}, 1234),
        ('x,y\n"1,234",1\n', "decimal=", {"decimal": ","}, 1.234),
        ("a,b\nx,y\n1,2\n", "header_row=2", {"header_row": 2}, 1),
        ("5,6\n1,2\n", "header_row=0", {"header_row": 0}, 5),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(save, content, message, option, first):
    with pytest.raises(FileError, match=message):
        read_table(save(content))
    assert read_table(save(content), **option).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN + "3,4,6,tea\n", "line 5 has 4"),
        (CLEAN + "3,4", "line 5 has 2"),
        (CLEAN + '3,4,"tea\n4,5,tea\n', "line 5 has a quotation"),
        ("a b\n1 2 3\n2 4 5\n", "line 2 has 3"),
        (b"PK\x03\x04cut", "Excel"),
        (b"<stata_dta>cut", "Stata"),
        (b"PAR1\x15cut", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "unpacked"),
    ],
)
def test_damage_is_refused(save, content, message):
    with pytest.raises(FileError, match=f"file: .*{message}"):
        read_table(save(content))


def test_missing_file_and_idle_option(save, tmp_path):
    with pytest.raises(FileError, match="Check the path"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(OptionError, match="sheet"):
        read_table(save(CLEAN), sheet="a")


@pytest.mark.parametrize(
    ("last", "message", "rows"),
    [
        ("Total,1255.225,", "line 5", 3),
        ("Source: a survey", "line 5", 3),
        ("3a,1,tea", "'3a' in line 5", 4),
        ("1.23457E+12,1,tea", "rounds a long number", 4),
    ],
)
def test_suspect_lines_draw_a_warning(save, last, message, rows):
    with pytest.warns(DataWarning, match=message):
        assert len(read_table(save(CLEAN + last))) == rows


def test_date_format(save):
    path = save("id,t\n1,01/02/2024\n1,01/03/2024\n")
    assert read_table(path, date_format="%d/%m/%Y")["t"].dt.month.tolist() == [2, 3]
    assert read_table(path, date_format={"T": "%m/%d/%Y"})["t"].dt.day.tolist() == [2, 3]
    frame = read_table(save("id,t\n2100016,20240131\n2100017,20240229\n"), date_format="%Y%m%d")
    assert (frame["id"].iloc[0], frame["t"].dt.day.tolist()) == (2100016, [31, 29])
    with pytest.raises(FileError, match="line 3"):
        read_table(save("id,t\n1,01/02/2024\n1,01/13/2024\n"), date_format="%d/%m/%Y")


def test_excel(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("Trips")
    for row in (["Sales"], [], list(EXPECTED), *zip(*EXPECTED.values(), strict=True)):
        sheet.append([None, *row])
    book.save(path)
    assert read_table(path).to_dict("list") == EXPECTED
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(FileError, match="sheet="):
        read_table(path)
    assert read_table(path, sheet="trips").index.tolist() == [4, 5, 6]
    assert read_table(path, sheet=3).to_dict("list") == EXPECTED


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame({"a": [1, 2, 1], "size": [5, 7, 9], "twice": [0, 1, 0]}, dtype="int8")
    frame["p"] = np.float32([4.6, 0.1, 2])
    frame["t"] = pd.to_datetime(["2023-12-24", "2024-01-01", "2024-01-15"])
    labels = {"a": {1: "Replace", 2: "Keep"}, "size": {5: "small"}, "twice": {0: "x", 1: "x"}}
    path = tmp_path / "file.dta"
    frame.to_stata(path, value_labels=labels, convert_dates={"t": "tw"}, version=version)
    read = read_table(path)
    assert columns.codes(read["a"], ["keep", "replace"]).tolist() == [1, 0, 1]
    assert columns.integers(columns.find_column(read, "size")).tolist() == [5, 7, 9]
    assert np.diff(periods(read["t"])).tolist() == [1, 2]
    assert (read["p"].tolist(), read["twice"].tolist()) == ([4.6, 0.1, 2], [0, 1, 0])


def test_parquet_index_becomes_columns(tmp_path):
    pd.DataFrame(EXPECTED).set_index("id").to_parquet(tmp_path / "file")
    assert read_table(tmp_path / "file").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "0.9,0.1\n0.25,0.75\n",
        "Moves\n0,9;0,1\n0,25;0,75\n",
        "\t1\t2\t\n1\t  .9\t  .1\t\n2\t .25\t .75\t\n",
        "low high\nlow 0.9 0.1\nhigh 0.25 0.75\n",
        "from,high,low\nlow,0.1,0.9\nhigh,0.75,0.25\n",
        ",2,1\n2,0.75,0.25\n1,0.1,0.9\n",
        "0,1\n0.9,0.1\n0.25,0.75\n",
        "a,0.9,0.1\nb,0.25,0.75\n",
        '"","V1","V2"\n"1",0.9,0.1\n"2",0.25,0.75\n',
    ],
)
def test_matrix_layouts(save, content):
    assert read_matrix(save(content)).tolist() == [[0.9, 0.1], [0.25, 0.75]]


@pytest.mark.parametrize(
    "content",
    [
        "5,2,3\n4,5,6\n",
        "0,1,2\n1,5,6\n2,7,8\n",
        ",1,2\n1,5,\n2,7,8\n",
        ",1,2,3\n1,5,6,1\n2,7,8,1\n",
        "1,2,3\n1,5,6,1\n2,7,8,1\n",
        ",5,6\n1,5,6\n2,7,8\n",
        "only words\n",
    ],
)
def test_unclear_matrices_are_refused(save, content):
    with pytest.raises(FileError):
        read_matrix(save(content))


def test_public_files(data_dir):
    for name in ("bus_engine/rust_bus", "club_stores/clubstore_county", "scanner/catsup"):
        path = data_dir / f"{name}.csv"
        expected = pd.read_csv(path)
        found = read_table(path).reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-14, atol=0)
    path = data_dir / "club_stores/ptrans.txt"
    np.testing.assert_array_equal(read_matrix(path), np.loadtxt(path, skiprows=1)[:, 1:])
