"""Every format that is read gives the same table, and every other is named."""

import bz2
import datetime
import gzip
import io
import lzma
import pickle
import re
import sys
import tarfile
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import python_calamine
import xlwt

from pkjax.data.columns.guessing import rough_kind
from pkjax.data.columns.kind import Kind
from pkjax.data.io import ReadOptions, parse_table, table_of
from pkjax.data.io.limits import LIMITS

FRAME = pd.DataFrame(
    {
        "depth": [1.125, 0.0, np.nan, -2.5, 850.0, 7.25],
        "site": ["north shore", "café", "north shore", "café", "", ""],
    }
)
ROWS = [list(FRAME), *([None if cell != cell else cell for cell in row] for row in FRAME.values)]
CSV = FRAME.to_csv(index=False).encode()
ARFF = """% A survey, at 50% of sites
@RELATION 'our survey'
@attribute depth\tREAL
@attribute 'site' {'north shore', café}  % where

@data
1.125,'north shore'
0, café % it's dry
% the second day
?,"north shore"
-2.5\tcafé
{0 850, 1 ?}
7.25,?
"""


def read(data, **options):
    return parse_table(data, "test", ReadOptions(**options))


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return stream.getvalue()


def xlsx(rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    return written(book.save)


def xls(rows, far=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for line, row in enumerate(rows):
        for place, cell in enumerate(row):
            sheet.write(line, place, cell)
    if far:
        sheet.write(far - 1, 9, "stray")
    return written(book.save)


def ods_row(row, repeats=1):
    def cell(value):
        if value in (None, ""):
            return "<table:table-cell/>"
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}">{text}</table:table-cell>'

    cells = "".join(map(cell, row)) + '<table:table-cell table:number-columns-repeated="1000"/>'
    return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'


def ods(rows, more=""):
    table = f'<table:table table:name="data">{"".join(map(ods_row, rows))}{more}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:spreadsheet>{table}</office:spreadsheet>",
        }
    )


def stata(frame, **options):
    return written(lambda stream: frame.to_stata(stream, write_index=False, **options))


def sas(frame, folder, version=5):
    pyreadstat.write_xport(frame, str(folder / "t.xpt"), file_format_version=version)
    return (folder / "t.xpt").read_bytes()


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))


FORMATS = {
    "gzip": lambda _: gzip.compress(CSV),
    "bzip2": lambda _: bz2.compress(CSV),
    "xz": lambda _: lzma.compress(CSV),
    "zip": lambda _: zipped({"a/table.csv": CSV, "__MACOSX/a/._table.csv": bytes(999)}),
    "a workbook in a zip": lambda _: zipped({"table.xlsx": xlsx(ROWS)}),
    "XLS": lambda _: xls(ROWS),
    "ODS": lambda _: ods(ROWS, ods_row([], 1_048_000)),
    "ARFF": lambda _: ARFF.encode(),
    "Stata 114": lambda _: stata(FRAME, version=114),
    "Stata 118": lambda _: stata(FRAME, version=118),
    "SAS transport": lambda folder: sas(FRAME, folder),
    "Parquet": lambda _: FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_gives_the_same_table(form, tmp_path):
    table = read(FORMATS[form](tmp_path))
    depth, site = table.columns
    assert (depth.name, site.name, table.notes) == ("depth", "site", [])
    np.testing.assert_array_equal(depth.values(), FRAME.depth)
    assert site.labels().tolist() == [cell or None for cell in FRAME.site]


@pytest.mark.parametrize("form", [form for form in FORMATS if form != "ARFF"])
def test_a_file_that_is_cut_off_is_called_damaged(form, tmp_path):
    data = FORMATS[form](tmp_path)
    with pytest.raises(ValueError, match="damaged or cut off"):
        read(data[: len(data) // 2 + 1])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("what", ["rows", "columns", "cells"])
def test_each_format_keeps_to_the_limits(form, what, tmp_path, monkeypatch):
    data = FORMATS[form](tmp_path)
    monkeypatch.setitem(LIMITS, what, 1)
    with pytest.raises(ValueError, match=f"limit of 1 {what}"):
        read(data)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"a": data})])
def test_unpacking_stops_at_the_limit(pack, monkeypatch):
    data = pack(bytes(2**24))
    monkeypatch.setitem(LIMITS, "bytes", 2**20)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 1,048,576 bytes"):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_an_archive_that_lost_its_middle_is_called_damaged():
    data = zipped({"table.csv": CSV})
    with pytest.raises(ValueError, match="damaged or cut off"):
        read(data[:40] + data[50:])


def test_the_table_of_an_archive_is_found_and_its_other_files_are_named():
    data = zipped({"Metadata.csv": b"x\n7\n" * 99, "paper.pdf": bytes(999), "d/API.csv": CSV})
    (note,) = read(data).notes
    assert re.search("Read 'd/API.csv'.*'Metadata.csv', 'paper.pdf'.*--member", note)
    assert read(data, member="metadata.csv").columns[0].name == "x"
    with pytest.raises(ValueError, match=r"--member 'other'.*'d/API\.csv'"):
        read(data, member="other")


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda _: gzip.compress(b"X\n\0\0\0\3\0\4"), "R object.*write.csv"),
        (lambda _: lzma.compress(b"RDX3\nX\n"), "R workspace"),
        (lambda _: b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (lambda _: written(lambda s: pa.feather.write_feather(FRAME, s)), "Feather"),
        (lambda _: written(lambda s: np.savez(s, x=[1])), "NumPy archive"),
        (lambda _: pickle.dumps(FRAME), "pickle"),
        (lambda _: written(tar), "tar archive"),
        (lambda _: zipped({"word/document.xml": ""}), "Word"),
        (lambda _: zipped({"xl/workbook.bin": ""}), "XLSB"),
        (lambda _: zipped({}), "empty archive"),
        (lambda folder: sas(FRAME, folder, version=8), "version 8"),
    ],
)
def test_an_unread_format_is_named(make, name, tmp_path):
    with pytest.raises(ValueError, match=f"The input is .*{name}"):
        read(make(tmp_path))


def test_parquet_without_its_library_names_the_extra(monkeypatch):
    data = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pkjax\[parquet\]"):
        read(data)


def test_parquet_keeps_its_types_and_its_index_is_row_names():
    frame = pd.DataFrame(
        {
            "x": np.float32([0.1, 0.2, 0.3, 0.7]),
            "grade": pd.Categorical(["10", "20", "10", "20"]),
            "seen": pd.date_range("2024-01-01", periods=4),
        },
        index=[3, 8, 20, 9],
    )
    columns = read(frame.to_parquet()).columns
    kinds = [Kind.IDENTIFIER, Kind.MEASUREMENT, Kind.CATEGORY, Kind.DATE]
    assert list(map(kind_of, columns)) == kinds
    assert columns[1].values().tolist() == [0.1, 0.2, 0.3, 0.7]


def test_statas_labels_name_categories_and_a_lone_label_is_noted():
    frame = pd.DataFrame({"sex": [1, 2, 2, 1], "age": [31, 45, 99, 27]})
    labels = {"sex": {1: "male", 2: "female"}, "age": {99: "refused"}}
    table = read(stata(frame, value_labels=labels))
    assert table.columns[0].labels().tolist() == ["male", "female", "female", "male"]
    assert table.columns[1].values().tolist() == [31, 45, 99, 27]
    assert re.search("'age'.*99 is 'refused'.*--na", table.notes[0])


def test_sas_dates_are_dates(tmp_path):
    days = [datetime.date(1975, 1, day) for day in (3, 9, 20)]
    (seen,) = read(sas(pd.DataFrame({"seen": days}), tmp_path)).columns
    assert seen.cells[0].startswith("1975-01-03")


def test_arff_declares_its_categories_and_names_a_faulty_line():
    top = "@relation r\n@attribute grade {10,20,30}\n@attribute x integer\n@data\n"
    grade, x = read(f"{top}30,2.5\n{{1 4}}\n{{}}\n20,1\n".encode()).columns
    assert (kind_of(grade), grade.labels().tolist()) == (
        Kind.CATEGORY,
        ["30", "10", "10", "20"],
    )
    assert x.values().tolist() == [2.5, 4, 0, 1]
    with pytest.raises(ValueError, match=r"Line 6.*3 cells.*--skip-lines 6"):
        read(f"{top}10,1\n20,2,3\n".encode())


@pytest.mark.parametrize(
    ("make", "line"),
    [
        (lambda: xlsx(ROWS, T100000="stray"), 100_000),
        (lambda: xlsx(ROWS, A1000000=3.5), 1_000_000),
        (lambda: ods(ROWS, ods_row([], 99_992) + ods_row([None, None, "stray"])), 100_000),
        (lambda: xls(ROWS, far=60_000), 60_000),
    ],
)
def test_a_far_cell_is_named(make, line):
    table = read(make())
    assert [column.name for column in table.columns] == ["depth", "site"]
    np.testing.assert_array_equal(table.columns[0].values(), FRAME.depth)
    assert table.lines.tolist() == [2, 3, 4, 5, 6, 7]
    assert f"line {line} below the table" in table.notes[0]


def test_a_cell_too_far_to_load_is_refused_with_its_place(monkeypatch):
    monkeypatch.setattr(python_calamine, "CalamineWorkbook", None)
    with pytest.raises(ValueError, match="A cell on line 1,048,576, column 16,384 reaches"):
        read(xlsx(ROWS, XFD1048576="stray"))


def test_a_row_repeated_past_the_limit_is_refused_before_it_is_loaded():
    with pytest.raises(ValueError, match=r"limit of .* rows"):
        read(ods(ROWS, ods_row([1.5], 10**9)))


def kind_of(column):
    return rough_kind(table_of([column]), 0).kind
