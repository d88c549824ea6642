import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax.inputs.prices import cells

CLEAN = svjax.load_exrates()[["KRW", "USD"]].loc["2011-03-01":"2011-03-25"]


def written(date="%Y-%m-%d", number=str, sep=",", head="date{0}KRW{0}USD\n", end="\n", table=CLEAN):
    rows = (
        sep.join([day.strftime(date), *map(number, row)]) + end for day, *row in table.itertuples()
    )
    return head.format(sep) + "".join(rows)


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "prices.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return svjax.read_prices(path, *arguments, **options)

    return read


FORMS = {
    "clean": written(),
    "holidays": written() + "2011-03-28,.,.\n2011-03-29,#N/A,null\n\n,,\n",
    "german": written("%d.%m.%Y", continental, ";", "Kurse für 1 €;;\n\nDatum;KRW;USD\n").encode(
        "cp1252"
    ),
    "newest first": written(head="Date,KRW,USD,CYP,\n", end=",N/A,\r\n", table=CLEAN[::-1]),
    "quoted": written('"%b %d, %Y"', lambda value: f'"{value:,}"').encode("utf-8-sig"),
    "three headers": written(
        "%F 00:00:00-05:00", head="Price,Close,Close\nTicker,KRW,USD\nDate,,\n"
    ),
    "utf-16": written(sep="\t").encode("utf-16"),
    "utf-16 unmarked": written(sep="|").encode("utf-16-be"),
    "american": written("%m/%d/%y 4:00 PM", lambda value: f"${value}"),
    "british": written("%d/%m/%Y", end="\r"),
    "compact": written("%Y%m%d", sep="   "),
    "french": written("%d mars %Y", lambda value: continental(value).replace(".", "\u202f"), ";"),
    "declared": "sep=;\n" + written("%d-%b-%y", sep=";"),
    "notes": "# a comment\n" + written(head="date,KRW,USD\n,won,dollars\n") + "Source: ECB\n",
    "row numbers": CLEAN.reset_index().to_csv(),
    "pasted": written(table=CLEAN[:5]) + written(table=CLEAN[5:]),
    "gzip": gzip.compress(written().encode(), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN)


def test_workbooks(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Rates")
    for row in [["Euro rates"], [], ["Date", "KRW", "USD"], *CLEAN.itertuples()]:
        sheet.append(list(row))
    book.save(file)
    pd.testing.assert_frame_equal(read(file.getvalue()), CLEAN)
    with pytest.raises(ValueError, match="no sheet 'Prices'"):
        read(file.getvalue(), sheet="Prices")
    with pytest.raises(ValueError, match="damaged"):
        read(file.getvalue()[:999])


@given(st.lists(st.floats(1e-6, 1e9), min_size=1, max_size=19), st.sampled_from([str, continental]))
def test_numbers_come_back_exactly(tmp_path_factory, values, number):
    table = pd.DataFrame({"KRW": values, "USD": 1234.5}, CLEAN.index[: len(values)])
    path = tmp_path_factory.mktemp("prices") / "file.csv"
    path.write_text(written(number=number, sep=";", table=table))
    np.testing.assert_array_equal(svjax.read_prices(path), table)


def test_ambiguity_names_the_option_that_settles_it(read):
    dates = "date,a\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(ValueError, match=r"'01/02/2024' in row 2 is ambiguous.*dayfirst"):
        read(dates)
    assert [read(dates, dayfirst=first).index[0].month for first in (True, False)] == [2, 1]
    for text in ('date,a\n2024-01-02,"1,234"\n', "date;a\n2024-01-02;1.234\n"):
        with pytest.raises(ValueError, match=r"row 2, column 'a'.*ambiguous.*decimal"):
            read(text)
        assert {read(text, decimal=mark).iloc[0, 0] for mark in ",."} == {1234, 1.234}
    short = "date,a\n15-01-02,1\n15-01-05,2\n"
    with pytest.raises(ValueError, match="date_format"):
        read(short)
    assert read(short, date_format="%y-%m-%d").index[1] == pd.Timestamp("2015-01-05")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-02,3", "row 4, column 'day': the date 2024-01-02 is a duplicate of row 2"),
        ("2024-01-04,about 3", "row 4, column 'a': 'about 3' is not a number"),
        ("2024-01-04,0", "row 4, column 'a': '0' is not a positive"),
        ("2024-02-30,3", "row 4, column 'day': '2024-02-30' is not a date"),
        ("Total,3", "row 4, column 'day': 'Total'"),
        ("2024-01-04,1,234.5", "row 4 has '234.5' in column 3"),
        ('2024-01-04,"3\n2024-01-05,4', "row 4 has an unbalanced quote"),
    ],
)
def test_faults_are_placed(read, row, message):
    with pytest.raises(ValueError, match=message):
        read(f"day,a\n2024-01-02,1.5\n2024-01-03,2.5\n{row}\n")


def test_one_typo_does_not_decide_the_decimal_mark(read):
    rows = "".join(f"2024-01-{day:02}\t1.2{day:02}\n" for day in range(1, 20))
    with pytest.raises(ValueError, match="row 21, column 'a': '1,25' is not a number"):
        read(f"day\ta\n{rows}2024-01-20\t1,25\n")


def test_a_fault_in_the_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(ValueError, match="row 2, column 'day'"):
        read("day,a\n2024-0x-02,1.5\n2024-01-03,2.5\n2024-01-04,2.5\n")


def test_columns_returns_times_and_undated_files(read):
    text = "date,symbol,close,volume\n2024-01-02 09:00,X,1.5,0\n2024-01-02 10:00,X,2.5,9\n"
    assert read(text, "close").index[1] == pd.Timestamp("2024-01-02 10:00")
    with pytest.warns(svjax.DataWarning, match="'symbol' hold no numbers"):
        assert list(read(text, positive=False)) == ["close", "volume"]
    with pytest.raises(ValueError, match="no column 'open'"):
        read(text, ["open"])
    assert read("r\n-1,5%\n(2,5)\n", positive=False)["r"].tolist() == [-0.015, -2.5]


def test_code_pages(read):
    content = "date,Юг\n2024-01-02,1.5\n".encode("cp1251")
    with pytest.warns(svjax.DataWarning, match="set encoding"):
        read(content)
    assert list(read(content, encoding="cp1251")) == ["Юг"]


def test_unreadable_files(read, monkeypatch):
    for content, message in {b"": "no rows", b"\x89PNG\0\1\2\3\4\5\6\7": "not a text file"}.items():
        with pytest.raises(ValueError, match=message):
            read(content)
    monkeypatch.setattr(cells, "SIZE_LIMIT", 500)
    with pytest.raises(ValueError, match="over the limit"):
        read(gzip.compress(b"1\n" * 1000))
