import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import svjax
from svjax.inputs.prices import files

RATES = svjax.load_exrates()[["KRW", "USD"]].loc["2009-03-02":]
UNITS = "date,KRW,USD\n,won,dollars\n"
MONTHS = "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc."


def written(table, date="%Y-%m-%d", number=str, sep=",", head="date{0}KRW{0}USD\n", end="\n"):
    rows = (
        sep.join(
            [day.strftime(date.replace("mois", MONTHS.split()[day.month - 1])), *map(number, row)]
        )
        + end
        for day, *row in table.itertuples()
    )
    return head.format(sep) + "".join(rows)


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "clean": written,
    "holidays": lambda t: written(t) + "2011-03-28,.,.\n2011-03-29,#N/A,null\n\n,,\n",
    "german": lambda t: written(
        t, "%d.%m.%Y", continental, ";", "Kurse für 1 €;;\n\nDatum;KRW;USD\n"
    ).encode("cp1252"),
    "newest first": lambda t: written(t[::-1], head="Date,KRW,USD,CYP,\n", end=",N/A,\r\n"),
    "quoted": lambda t: written(t, '"%b %d, %Y"', lambda x: f'"{x:,}"').encode("utf-8-sig"),
    "quoted header": lambda t: written(t, head='"date", "KRW" ,"USD"\n', sep=" , "),
    "three headers": lambda t: written(
        t, "%F 00:00:00-05:00", head="Price,Close,Close\nTicker,KRW,USD\nDate,,\n"
    ),
    "utf-16": lambda t: written(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: written(t, sep="|").encode("utf-16-be"),
    "american": lambda t: written(t, "%m/%d/%y 4:00 PM", lambda value: f"${value}"),
    "british": lambda t: written(t, "%d/%m/%Y", end="\r"),
    "compact": lambda t: written(t, "%Y%m%d", sep="   "),
    "french": lambda t: written(
        t, "%d mois %Y", lambda x: continental(x).replace(".", "\u202f"), ";"
    ),
    "full-width digits": lambda t: written(t).translate({d: d + 0xFEE0 for d in b"0123567"}),
    "exponents": lambda t: written(t, number="{:.12E}".format),
    "sas": lambda t: written(t, "%d%b%Y").upper(),
    "in words": lambda t: written(t, "%A, %B %dth, %Y", sep=";"),
    "japanese": lambda t: written(t, "%Y年%m月%d日"),
    "postgres": lambda t: written(t, "%F 00:00:00+00"),
    "a zone's name": lambda t: written(t, "%F 16:00 EST"),
    "declared": lambda t: "sep=;\n" + written(t, "%d-%b-%y", sep=";"),
    "notes": lambda t: f"# a comment\n{written(t, head=UNITS)}Source: ECB\n",
    "row numbers": lambda t: t.reset_index().to_csv(),
    "pasted": lambda t: written(t[:5], head=UNITS) + written(t[5:], head=UNITS),
    "gzip": lambda t: gzip.compress(written(t).encode(), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, rows, form):
    pd.testing.assert_frame_equal(read(FORMS[form](RATES[:rows])), RATES[:rows], check_exact=True)


@settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.differing_executors]
)
@given(st.lists(st.floats(1e-6, 1e9), min_size=1, max_size=19), st.sampled_from([str, continental]))
def test_numbers_come_back_exactly(tmp_path_factory, rows, values, number):
    table = pd.DataFrame({"KRW": np.resize(values, rows), "USD": 1234.5}, RATES.index[:rows])
    path = tmp_path_factory.mktemp("prices") / "file.csv"
    path.write_text(written(table, number=number, sep=";"))
    np.testing.assert_array_equal(svjax.read_prices(path), table)


def test_ambiguity_names_the_option_that_settles_it(read, more):
    dates = "date,a\n01/02/2024,1\n01/03/2024,2\n" + more("01/04/2024 {0:%m}:{0:%d}:{0:%y},3")
    with pytest.raises(ValueError, match=r"'01/02/2024' in row 2 is ambiguous.*dayfirst"):
        read(dates)
    assert [read(dates, dayfirst=first).index[0].month for first in (True, False)] == [2, 1]
    for text in ("date,a\n" + more('{:%F},"1,234"'), "date;a\n" + more("{:%F};1.234")):
        with pytest.raises(ValueError, match=r"row 2, column 'a'.*ambiguous.*decimal"):
            read(text)
        assert {read(text, decimal=mark).iloc[0, 0] for mark in ",."} == {1234, 1.234}
    assert (
        read("date;a\n2024-01-02;0.234\n2024-01-03;0.235\n" + more("{:%F};1.234")).max().item()
        == 1.234
    )
    short = "date,a\n15-01-02,1\n" + more("15-01-05,2")
    with pytest.raises(ValueError, match="date_format"):
        read(short)
    assert read(short, date_format="%y-%m-%d").index[1] == pd.Timestamp("2015-01-05")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-02,3", "row 4, column 'day': the date 2024-01-02 is a duplicate of row 2"),
        ("2024-01-04,about 3", "row 4, column 'a': 'about 3' is not a number"),
        ("2024-01-04,1\x01.5", "row 4, column 'a': .* is not a number"),
        ("2024-01-04,0", "row 4, column 'a': '0' is not a positive"),
        ("2024-02-30,3", "row 4, column 'day': '2024-02-30' is not a date"),
        ("Total,3", "row 4, column 'day': 'Total'"),
        ("2024-01-04,1,234.5", "row 4 has '234.5' in column 3"),
        ('2024-01-04,"3\n2024-01-05,4', "row 4 has an unbalanced quote"),
    ],
)
def test_faults_are_placed(read, more, rows, row, message):
    start, rest = "day,a\n2024-01-02,1.5\n2024-01-03,2.5\n", more("{:%F},2.5")
    with pytest.raises(ValueError, match=message):
        read(f"{start}{row}\n{rest}")
    with pytest.raises(ValueError, match=message.replace("row 4", f"row {rows + 4}")):
        read(f"{start}{rest}{row}\n")


def test_a_line_break_within_quotes_counts_as_a_row_of_the_editor(read, more, rows):
    with pytest.raises(ValueError, match=f"row {rows + 3}, column 'a b'"):
        read('day,"a\nb"\n' + more("{:%F},2.5") + "2030-01-01,x\n")


def test_one_typo_does_not_decide_the_decimal_mark(read, more, rows):
    with pytest.raises(ValueError, match=f"row {rows + 2}, column 'a': '1,25' is not a number"):
        read("day\ta\n" + more("{0:%F}\t1.2{0:%d}") + "2030-01-20\t1,25\n")


def test_a_fault_in_the_first_row_is_not_taken_for_a_header(read, more):
    with pytest.raises(ValueError, match="row 2, column 'day'"):
        read("day,a\n2024-0x-02,1.5\n" + more("{:%F},2.5"))


def test_columns_returns_times_and_undated_files(read, more):
    text = "date,symbol,close,volume\n" + more("{0:%F} 09:00,X,1.5,0\n{0:%F} 10:00,X,2.5,9")
    assert read(text, "close").index[1] == pd.Timestamp("2025-01-01 10:00")
    with pytest.warns(svjax.DataWarning, match="'symbol' hold no numbers"):
        assert list(read(text, positive=False)) == ["close", "volume"]
    with pytest.raises(ValueError, match="no column 'open'"):
        read(text, ["open"])
    assert read("r\n" + more("-1,5%\n(2,5)"), positive=False)["r"][-2:].tolist() == [-0.015, -2.5]


def test_code_pages(read, more):
    for name, encoding in [("Юг", "cp1251"), ("종가", "cp949")]:  # too short to tell
        content = (f"date,{name}\n" + more("{:%F},1.5")).encode(encoding)
        with pytest.warns(svjax.DataWarning, match="set encoding"):
            assert (read(content) == 1.5).all().item()
        assert list(read(content, encoding=encoding)) == [name]
    with pytest.raises(ValueError, match="cannot be read as utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize("cell", ["£1234.5", "1234,5 €", "1\xa0234,5\xa0€", "1\u2019234.5"])
def test_the_signs_that_excel_saves_in_windows_1252(read, more, cell):
    table = read(("Date;Price (£)\n" + more("{:%F};" + cell)).encode("cp1252"))
    assert (table["Price (£)"] == 1234.5).all()


def test_two_stray_quotes_do_not_swallow_the_rows_between_them(read, more):
    with pytest.raises(ValueError, match="row 2 has an unbalanced quote"):
        read('day,a,note\n2024-01-02,1.5,"x\n2024-01-03,2.5,"y\n' + more("{:%F},2.5,"))
    with pytest.raises(ValueError, match="row 1 has an unbalanced quote"):
        read('"day","a\n' + more('"{:%F}",2.5,3.5'))


def test_a_row_that_is_cut_short_is_pointed_out(read, more, rows):
    with pytest.warns(svjax.DataWarning, match=rf"Row\(s\) {rows + 2} have fewer cells"):
        read("day,a,b\n" + more('{:%F},"1,234.5",') + '2030-01-01,"1,234.5"')


def test_unreadable_files(read, rows, monkeypatch):
    picture = b"\x89PNG" + b"\0\1\2\3\4\5\6\7" * rows
    for content, message in {
        b"": "no rows",
        b"a\n" * rows: "no rows",
        picture: "not a text",
    }.items():
        with pytest.raises(ValueError, match=message):
            read(content)
    monkeypatch.setattr(files, "SIZE_LIMIT", 500)
    with pytest.raises(ValueError, match="over the limit"):
        read(gzip.compress(b"1\n" * 10 * rows))
