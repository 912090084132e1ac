"""An ordinary file reads like a clean one, and an ambiguous one is refused by name."""

import csv
import datetime
import io
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pkjax.cli.account import account_of
from pkjax.cli.selection import select
from pkjax.data.io import ReadOptions, parse_table, read_file
from pkjax.data.io.limits import LIMITS

CLEAN = "größe,mass\n1.5,3750\n-2.25,12000.5\n3,850\n4.125,4000\n"
TRUTH = {"größe": [1.5, -2.25, 3, 4.125], "mass": [3750, 12000.5, 850, 4000]}
BODY = CLEAN.partition("\n")[2]
GERMAN = "größe;mass\n1,5;3.750\n-2,25;12.000,5\n3;850\n4,125;4.000\n"


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return parse_table(data, "test", ReadOptions(**options))


def values(data, **options):
    return {column.name: column.values().tolist() for column in read(data, **options).columns}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,\n"),
    "padded": CLEAN.replace(",", " ,\xa0 "),
    "quoted and padded": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "padded by tabs": CLEAN.replace(",", ",\t"),
    "padded under a title": "Field survey\n" + CLEAN.replace(",", ", "),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": re.sub("(?m)^|,", "  ", CLEAN),
    "aligned by tabs": CLEAN.replace(",", "\t").replace("3\t", "3\t\t"),
    "Markdown": "```\n| größe | mass |\n|---|--:|\n"
    + re.sub(r"(.+),(.+)", r"| \1 | \2 |", BODY)
    + "```",
    "margins": re.sub("(?m)^(.+)$", r",\1,", CLEAN),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "spaces in thousands": GERMAN.replace(".", "\u202f"),
    "apostrophes in thousands": CLEAN.replace("12000", "12’000"),
    "commas in thousands": CLEAN.replace("3750", '"3,750"').replace("12000.5", '"12,000.5"'),
    "declared delimiter": "sep=;\n" + GERMAN,
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-2.25", "(2.25)"),
    "minus last": CLEAN.replace("-2.25", "2.25-"),
    "full-width digits": CLEAN.replace("850", "８５０"),
    "exponents": CLEAN.replace("3750", "3.750E+03").replace("-2.25", "-225e-2"),
    "units": re.sub(r"(?m)\d$", r"\g<0> g", CLEAN),
    "currency": re.sub(r",(?=\d)", ",$", CLEAN),
    "title": "Field survey\n" + CLEAN,
    "title with commas": "Survey, north shore, 2024\n\n" + GERMAN,
    "title as wide as the table": "Survey, north shore\n\n" + CLEAN,
    "title over spaces": "Our field survey of 2024\n" + CLEAN.replace(",", " "),
    "details": "Source:,lab\nRows,4\n\n" + CLEAN,
    "group names": "Body,\n" + CLEAN,
    "row of units": "größe,mass\n(mm),g\n" + BODY,
    "comments": "# made today\n# größe mass\n"
    + BODY.replace(",", " ").replace("\n3", "\n# again\n3"),
    "joined files": CLEAN.replace("\n3,", "\ngröße,mass\n3,"),
    "total and footnote": CLEAN + "Total,20600.5\n\nSource: our survey\n",
    "workbook of text": workbook(data=[line.split(";") for line in GERMAN.split()]),
    "workbook": workbook(data=[["Survey"], [], list(TRUTH), *zip(*TRUTH.values(), strict=True)]),
}


@pytest.mark.parametrize("form", SAME)
def test_reads_like_the_clean_file(form):
    assert values(SAME[form]) == TRUTH


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("velocity\n9172\n9350\n", {"velocity": [9172, 9350]}),
        ("x\n7\n", {"x": [7]}),
        ("7", {"column 1": [7]}),
        ("9.172\n9.350\n", {"column 1": [9.172, 9.35]}),
        ("1,5;2,25\n3,5;4\n", {"column 1": [1.5, 3.5], "column 2": [2.25, 4]}),
        ("1,5;2,25", {"column 1": [1.5], "column 2": [2.25]}),
        ("1,5 2,25\n3,5 4,5\n", {"column 1": [1.5, 3.5], "column 2": [2.25, 4.5]}),
        ("1 200\n3 400\n", {"column 1": [1, 3], "column 2": [200, 400]}),
        ("1,5\n2,-7\n3,4\n", {"column 1": [1, 2, 3], "column 2": [5, -7, 4]}),
        ("1,5\n2,05\n", {"column 1": [1.5, 2.05]}),
        ("1,5\n2\n", {"column 1": [1.5, 2]}),
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("x\n0,125\n2,250\n", {"x": [0.125, 2.25]}),
        ("x,y\n1,5\n2,25\n", {"x": [1, 2], "y": [5, 25]}),
        ("Some title\nx,y\n1,5\n2,25\n", {"x": [1, 2], "y": [5, 25]}),
        ("Galaxies, 1986\n\nspeed\n9,17\n9,35\n", {"speed": [9.17, 9.35]}),
        ("Galaxy survey\nspeed\n9.17\n9.35\n", {"speed": [9.17, 9.35]}),
        ("speed\nkm/s\n9172\n9350\n", {"speed": [9172, 9350]}),
        ("body mass\n3750 g\n850 g\n", {"body mass": [3750, 850]}),
        ("mass\n3 750,5\n12 000\n", {"mass": [3750.5, 12000]}),
        ('mass\n"3,750"\n850\n', {"mass": [3750, 850]}),
        ("mass\n3,750.5\n1,23,456\n", {"mass": [3750.5, 123456]}),
        ("mass\n1.234.567\n2.500\n", {"mass": [1234567, 2500]}),
        ("x;y\n1,125;2,250\n3,125;4,500\n", {"x": [1.125, 3.125], "y": [2.25, 4.5]}),
        ("x,x\n1.5,2\n", {"x": [1.5], "x (2)": [2]}),
        ("2019;2020\n35;41\n52;67\n", {"2019": [35, 52], "2020": [41, 67]}),
        ("id,1990,2000\n7,1.5,2\n", {"id": [7], "1990": [1.5], "2000": [2]}),
        ("24h,48h\n1.5,2.5\n", {"24h": [1.5], "48h": [2.5]}),
        ("2024-01-31,2024-02-29\n1.5,2.5\n", {"2024-01-31": [1.5], "2024-02-29": [2.5]}),
        ("1990;1991\n1984;2003\n", {"column 1": [1990, 1984], "column 2": [1991, 2003]}),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", {"column 1": [0, 1], "0": [1.5, 3.5], "1": [2.5, 4.5]}),
        ('"x" "y"\n"1" 2.5 3\n"2" 4.5 5\n', {"column 1": [1, 2], "x": [2.5, 4.5], "y": [3, 5]}),
    ],
)
def test_small_files_that_mislead_a_sniffer(text, truth):
    assert values(text) == truth


@pytest.mark.parametrize(
    ("text", "message", "option", "truth"),
    [
        ("1,5\n2,25\n", "Line 1, '1,5'.*--delimiter comma", {"delimiter": ","}, [1, 2]),
        ("1,5\n2,25\n", "Line 1, '1,5'.*--decimal comma", {"decimal": ","}, [1.5, 2.25]),
        ("Mass, kg\n1,5\n2,25\n", "Line 2.*--decimal comma", {"decimal": ","}, [1.5, 2.25]),
        ("x\n9,172\n9,350\n", "Line 2.*'9,172'.*--decimal point", {"decimal": "."}, [9172, 9350]),
        ("x\n9,172\n9,350\n", "--decimal comma", {"decimal": ","}, [9.172, 9.35]),
        ("x;y\n9.172;1\n9.350;7\n", "'9.172'.*--decimal comma", {"decimal": ","}, [9172, 9350]),
        ("x\n850\n1.250\n", "Line 3.*'1.250'.*--decimal", {"decimal": ","}, [850, 1250]),
        ("x\nabc\n1\n2\n", "Line 2.*'abc'.*--header 2", {"header": 2}, [1, 2]),
        (
            "x,y\n1,2.5\n3,4.5,5\n6,7.5\n",
            "Line 3.*3 cells.*--skip-lines 3",
            {"skip_lines": {3}},
            [1, 6],
        ),
    ],
)
def test_a_refusal_names_the_flag_that_settles_it(text, message, option, truth):
    with pytest.raises(ValueError, match=message):
        values(text)
    assert next(iter(values(text, **option).values())) == truth


@pytest.mark.parametrize(
    "cell", ["abc", "1O", "inf", "1e999", "#DIV/0!", "3 kg", "<a", "1_000", "10²", "1-2", '"1,5"']
)
@pytest.mark.parametrize("row", [1, 3, 5])
@pytest.mark.parametrize("others", ["", "ann,"])
def test_a_bad_cell_is_named_by_row_and_column(cell, row, others):
    cells = ["1.5", "2.5", "3.5", "4.5", "5.5"]
    cells[row - 1] = cell
    text = "\n" + "".join(f"{others}{each}\n" for each in ["mass", *cells]).replace("ann", "who", 1)
    with pytest.raises(ValueError, match=rf"Line {row + 2} \(data row {row}\), column 'mass'"):
        read(text).columns[-1].values()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n\n", "empty"),
        (b"x,y\n", "no rows of data"),
        (bytes(range(256)) * 4, "not text"),
        (b'[{"x": 1}]', "JSON"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (SAME["workbook"][:-200], "damaged"),
        (b'x,y\n1,"a\n2,b\n3,"c"\n', "Line 2.*quote"),
        (b"x,y\n1,5,2,25\n3,5,4,25\n", "Line 2.*4 cells"),
        (b"x y z\n1.5 2 3\n4.5 5\n6.5 7 8\n", "Line 3.*2 cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "cp1252.*--encoding"),
        ("title", "line 1 above the table: 'Field survey'"),
        ("row of units", "line 2 as units"),
        ("joined files", "line 4 as comments or repeats"),
        ("total and footnote", "lines 6, 8 below the table"),
    ],
)
def test_every_guess_and_skipped_line_is_named(form, note):
    assert re.search(note, " ".join(read(SAME[form]).notes))
    assert read(CLEAN).notes == []


@pytest.mark.parametrize(
    ("name", "code"), [("Скорость галактики", "cp1251"), ("銀河の速度について", "cp932")]
)
def test_other_scripts_in_their_code_pages(name, code):
    data = f"{name}\n1\n2\n".encode(code)
    assert values(data) == values(data, encoding=code) == {name: [1, 2]}


def test_a_table_of_words_has_a_header_unless_its_first_row_recurs():
    body = "yes,red\nno,blue\nyes,blue\nno,red\n"
    assert [column.name for column in read("vote,hue\n" + body).columns] == ["vote", "hue"]
    assert len(read(body).lines) == 4


@pytest.mark.parametrize("delimiter", ";\t| ")
@pytest.mark.parametrize("title", ["", "Plants, by site\nMade today, at noon\n\n"])
def test_one_decimal_comma_among_words_is_no_delimiter(delimiter, title):
    text = "site;kind;plot;x\nA;oak;P1;0,29\nB;elm;P2;0,33\nA;ash;P3;1,5\nB;oak;P4;2,5\n"
    table = read(title + text.replace(";", delimiter))
    assert [column.name for column in table.columns] == ["site", "kind", "plot", "x"]
    assert table.columns[-1].values().tolist() == [0.29, 0.33, 1.5, 2.5]


def test_a_semicolon_in_every_rows_text_is_no_delimiter():
    assert read("x,tags\n1.5,a;b\n2.5,c;d\n").columns[0].values().tolist() == [1.5, 2.5]


def test_an_empty_last_column_is_still_a_column():
    assert [column.name for column in read("a\tb\n1.5\t\n2.5\t\n").columns] == ["a", "b"]


def test_commas_read_by_custom_are_noted():
    assert "'1,125' as 1.125" in read("x;y\n1,125;2\n").notes[0]
    assert "'1,125' as 1125" in read('x,y\n"1,125",2\n').notes[0]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('x,picks\n9.172,"1,3"\n9.350,"2,4"\n', "'x', read '9.172' as 9172"),
        ("x\ty\n9,172\t1.5\n9,350\t2.5\n", "'x', read '9,172' as 9172"),
    ],
)
def test_thousands_that_only_another_column_suggests_are_noted(text, note):
    assert note in read(text).notes[0]
    assert read(GERMAN).notes == []


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_a_last_row_cut_short_does_not_make_the_table_one_column(delimiter):
    found = values("x,y\n1.5,2.5\n2.5,3.5\n3.5,1.5\n4.5".replace(",", delimiter))
    np.testing.assert_equal(found, {"x": [1.5, 2.5, 3.5, 4.5], "y": [2.5, 3.5, 1.5, np.nan]})


def test_lines_are_counted_past_cells_that_span_them():
    table = read('note,x\n"two\nlines",1.5\n\nplain,2.5\n')
    assert table.lines.tolist() == [2, 5]
    assert table.columns[0].cells.tolist() == ["two\nlines", "plain"]


def test_a_workbook_keeps_its_numbers_and_names_its_other_sheets():
    day = datetime.date(2024, 1, 31)
    data = workbook(
        About=[["Read me"], ["Made today"]],
        Data=[["x", "on"], [1.234, day], [850, day]],
        More=[[7], [9]],
    )
    table = read(data)
    assert table.columns[0].values().tolist() == [1.234, 850]
    assert read(data, decimal=",").columns[0].values().tolist() == [1.234, 850]
    assert table.columns[1].cells[0] == "2024-01-31"
    assert re.search("'Data'.*'About', 'More'.*--sheet", table.notes[0])
    assert values(data, sheet="more") == values(data, sheet="3") == {"column 1": [7, 9]}
    with pytest.raises(ValueError, match="'About', 'Data', 'More'"):
        read(data, sheet="other")


@pytest.mark.parametrize(
    ("what", "form"),
    [
        *((what, "clean") for what in ("bytes", "rows", "columns", "cells")),
        *((what, "workbook") for what in LIMITS),
    ],
)
def test_input_past_a_limit_is_refused(what, form, tmp_path, monkeypatch):
    path = tmp_path / "table"
    path.write_bytes(CLEAN.encode() if form == "clean" else SAME[form])
    monkeypatch.setitem(LIMITS, what, 1)
    with pytest.raises(ValueError, match=f"limit of 1 {what}"):
        read_file(str(path), ReadOptions())


@settings(max_examples=150)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.integers(-(10**9), 10**9), min_size=width, max_size=width), min_size=1
        )
    ),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([".", ",", ".,", ",.", ",\xa0", ".'"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.booleans(),
)
def test_numbers_survive_any_dialect(rows, delimiter, marks, end, title):
    truth = np.array(rows) / 100
    names = list("abcd"[: truth.shape[1]])
    spell = str.maketrans({".": marks[0], ",": marks[1:]})
    writer = csv.writer(stream := io.StringIO(), delimiter=delimiter, lineterminator=end)
    writer.writerows([["Our survey"], []] * title + [names])
    writer.writerows([f"{value:,.2f}".translate(spell) for value in row] for row in truth)
    assert values(stream.getvalue()) == dict(zip(names, truth.T.tolist(), strict=True))


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t "#-.(0159a', "# ", "NA", "Total", "1.5", "\xa0"])))
def test_any_text_is_read_or_refused_in_one_line(pieces):
    try:
        facts = account_of(select(read("".join(pieces)), (), (), "auto"))
    except ValueError as error:
        assert re.fullmatch(r"(Line|The input|No column|Column|Every row) .*\.", str(error))
    else:
        assert facts["rows"] == facts["rows_fitted"] + len(facts["omitted_lines"])


def test_a_lone_column_of_words_keeps_a_category_that_is_also_its_name():
    (column,) = read("c\na\nc\nb\nc\n", header=1).columns
    assert list(column.cells) == ["a", "c", "b", "c"]
    assert len(read("x\n1.5\n2.5\nx\n3.5\n").columns[0].cells) == 3


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[(name, "cp1252") for name in ("größe", "année", "temp °C", "price €")],
        ("население", "cp1251"),
        ("身長", "cp932"),
        ("größe −", "utf-8"),
    ],
)
def test_a_lone_name_in_a_code_page_is_read_and_the_guess_is_noted(name, encoding):
    table = read(f"{name},x\n1.5,2\n2.5,3\n".encode(encoding))
    assert table.columns[0].name == name
    assert any("--encoding" in note for note in table.notes) == (encoding != "utf-8")
