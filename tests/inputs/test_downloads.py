"""The layouts of real downloads, each with its right result."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import BARS, MARKETS
from hypothesis import given, settings
from hypothesis import strategies as st

import svjax


@pytest.fixture
def download(read, rows):
    """A fixture, made long by giving some of its rows many times."""

    def download(name, *arguments, **options):
        lines = (MARKETS / f"{name}.csv").read_text().splitlines(keepends=True)
        inner = [line for line in lines[2:-1] if line[0].isalnum() and line.count(",") > 0]
        times = rows // 40 * ("missing_code" not in name)
        return read("".join(lines[:-1] + inner[-12:] * times + lines[-1:]), *arguments, **options)

    return download


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "columns", "days", "start", "first", "last"),
    [
        ("ohlcv", ["Adj Close"], 30, "2023-01-02", 49, 44.52),
        ("ohlcv_zero_volume", ["Adj Close"], 30, "2023-01-02", 49, 44.52),
        ("price_and_change", ["Price"], 30, "2023-01-02", 50, 45.43),
        ("dots_for_thousands", ["Último"], 20, "2023-01-02", 104_000, 110_235),
        ("date_and_time", ["Close"], 40, "2023-03-13 08:00", 1.1, 1.09787),
        ("unix_no_header", ["column 5"], 30, "2023-01-01", 20_000, 14_651.5),
        ("yyyymm_returns", ["Mkt-RF", "SMB", "HML"], 36, "2001-01", 1.07, 1.54),
        ("monthly_us_dates", ["CPI"], 36, "2001-01", 150, 146),
        ("year_and_month", ["Index"], 36, "2001-01", 100, 87.2),
        ("flags_column", ["SERIES.A"], 15, "2023-01-02", 1.1019, 1.1109),
        ("long", ["AAA", "BBB"], 20, "2023-01-02", 400, 407.08),
        ("long_returns_with_codes", ["90001", "90002"], 14, "2001-02-28", 0.002281, -0.102533),
        ("row_twice", ["Close"], 20, "2023-01-02", 50, 46.58),
    ],
)
def test_a_download_gives_its_series(download, name, columns, days, start, first, last):
    options = {"positive": "returns" not in name, "auto_columns": True, "na_values": "C"}
    table = download(name, **options)
    assert list(table) == columns and table.shape[0] == table.count().min() == days
    assert table.index[0] == pd.Timestamp(start) and table.iloc[[0, -1], 0].tolist() == [
        first,
        last,
    ]
    if days == 36:
        assert table.index.equals(pd.date_range(start, periods=36, freq="MS"))


def test_without_a_choice_all_columns_of_prices_are_read(download):
    assert download("ohlcv").shape == (30, 6)
    with pytest.warns(svjax.DataWarning, match="'Volume' are no series of prices"):
        assert download("ohlcv_zero_volume").shape == (30, 5)
    assert download("dots_for_thousands", "Último").iloc[0, 0] == 104_000


def test_a_live_quote_and_codes_are_left_out_with_a_warning(download):
    with pytest.warns(svjax.DataWarning, match="Row 2 has a time but no date"):
        assert len(download("live_quote_row")) == 15
    with pytest.warns(svjax.DataWarning, match="-99.99 is a code .* 3 value"):
        returns = download("missing_code_returns", positive=False)["A"]
    assert returns.count() == 75 and returns.min() > -5
    with pytest.raises(ValueError, match=r"'C' is not a number.*na_values"):
        download("long_returns_with_codes", positive=False)


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Datum,Eröffnung,Hoch,Tief,Schlusskurs,Umsatz", "utf-8"),
        ("Date,Ouverture,+ Haut,+ Bas,Clôture,Volume", "utf-8"),
        ("Fecha,Apertura,Máximo,Mínimo,Cierre,Volumen", "utf-8"),
        ("Data,Apertura,Massimo,Minimo,Chiusura,Volumi", "utf-8"),
        ("日期,开盘价,最高价,最低价,收盘价(元),成交量", "gbk"),
        ("日期,開盤價,最高價,最低價,收盤價,成交股數", "big5"),
        ("日付,始値,高値,安値,終値,出来高", "cp932"),
        ("날짜,시가,고가,저가,종가,거래량", "utf-8"),
        ("Дата,Открытие,Максимум,Минимум,Закрытие,Объем", "cp1251"),
        ("<DATE>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>", "utf-8"),
        ("Index,LOW.Open,LOW.High,LOW.Low,LOW.Close,LOW.Volume", "utf-8"),
        ("Date,Prev Close,High Price,Low Price,Close Price,No. of Trades", "utf-8"),
        ("date,PX_OPEN,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME", "utf-8"),
        ("t,o,h,l,c,v", "utf-8"),
        ("date,1. open,2. high,3. low,4. close,5. volume", "utf-8"),
        ("date,1a. open (USD),2a. high (USD),3a. low (USD),4a. close (USD),5. volume", "utf-8"),
        ("Päivä,Avaus,Ylin,Alin,Päätös,Vaihto", "utf-8"),  # known by their shape alone
    ],
)
def test_the_close_is_found_in_any_language(read, bars, header, encoding):
    table = read(f"{header}\n{bars.to_csv(header=False)}".encode(encoding), auto_columns=True)
    assert list(table) == [header.split(",")[4]] and np.array_equal(table.iloc[:, 0], bars.c)


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("LOW,OPEN,C,V", "LOW,OPEN,C,V"),
        ("Total Return Index,High Yield,Time Warner,Gold Price", None),
        ("Close A,Close B,Volume A,Volume B", "Close A,Close B"),
        ("Close,adjClose,Dividends,unix", "adjClose"),
        ("A,B,A_FLAG,Change", "A,B"),
        ("A,Small Cap,OBS_STATUS,Trading Volume", "A,Small Cap"),
    ],
)
def test_only_side_columns_are_left_out_of_a_wide_table(read, bars, names, chosen):
    table = pd.DataFrame(np.outer(bars.c, [1, 2, 3, 4]), bars.index, names.split(","))
    assert list(read(table.to_csv(), auto_columns=True)) == (chosen or names).split(",")


@pytest.mark.parametrize("order", [["ticker", "date"], ["date", "ticker"]])
def test_a_long_table_of_bars_gives_a_close_for_each_series(read, bars, order):
    bars = bars.set_axis(["open", "high", "low", "close", "volume"], axis=1)
    long = pd.concat({"007": bars, "NA": 2 * bars[5:]}, names=["ticker"]).sort_index(level=order)
    table = read(long.to_csv())
    np.testing.assert_array_equal(table["007"], bars.close)
    np.testing.assert_array_equal(table["NA"], [np.nan] * 5 + list(2 * bars.close[5:]))
    assert read(long.to_csv(), ["open", "NA"]).iloc[0].to_dict() == {"NA": 2 * bars.open.iloc[5]}
    numbered = long.rename_axis(["n", "date"]).rename({"007": 7, "NA": 8}).to_csv()
    assert list(read(numbered, series_column="n")) == ["7", "8"]
    with pytest.raises(ValueError, match=r"duplicate.*series_column"):
        read(numbered)


HOURS = pd.date_range("2023-03-13 08:00", periods=400, freq="h")
MONTHS, QUARTERS = (pd.date_range("1990", periods=140, freq=freq) for freq in ("MS", "QS"))
STAMPS = {
    **{
        f"unix {power}": (HOURS, "time", lambda d, power=power: int(d.timestamp()) * 10**power)
        for power in (0, 3, 6, 9)
    },
    "unix, grouped": (HOURS, "t", lambda d: f"{int(d.timestamp()):,}".replace(",", ".")),
    "compact": (HOURS, "stamp", "{:%Y%m%d%H%M}".format),
    "compact with a time": (HOURS, "stamp", "{:%Y%m%d %H%M%S}".format),
    "two columns": (HOURS, "Date,Time", "{0:%m/%d/%Y},{0:%I:%M %p}".format),
    "digits": (HOURS, "<DATE>,<TIME>", lambda d: f"{d:%Y%m%d},{d.hour * 10_000}"),
    "continental": (HOURS, "Zeit", "{:%d.%m.%Y %H:%M}".format),
    "yyyymm": (MONTHS, "", "{:%Y%m}".format),
    "imf": (MONTHS, "period", "{:%YM%m}".format),
    "british months": (MONTHS, "date", "{:%d/%m/%Y}".format),
    "month names": (MONTHS, "Month,Year", "{:%B,%Y}".format),
    "three parts": (BARS.index, "year,month,day", lambda d: f"{d.year},{d.month},{d.day}"),
    "quarters": (QUARTERS, "period", lambda d: f"{d.year}Q{d.quarter}"),
    "quarter first": (QUARTERS, "period", lambda d: f"Q{d.quarter} {d.year}"),
    "year and quarter": (QUARTERS, "year,quarter", lambda d: f"{d.year},{d.quarter}"),
    "years": (pd.date_range("1871", periods=150, freq="YS"), "Year", "{:%Y}".format),
    "zoned": (BARS.index, "date", lambda d: str(d.tz_localize("America/New_York"))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", STAMPS)
def test_every_form_of_date(read, form, rows):
    dates, header, write = STAMPS[form]
    rows = max(rows, 300 * (form == "two columns"))
    lines = [f"{write(date)},{price}" for date, price in zip(dates[:rows], BARS.c, strict=False)]
    table = read("\n".join([f"{header},A", *lines]))
    assert list(table) == ["A"] and table.index.tolist() == dates[:rows].tolist()


@pytest.mark.parametrize(
    "later", [" Annual\n,A\n2001,3\n2002,4", "Other weights\n,A\n200101,5", ",B\n200301,5"]
)
def test_only_the_first_of_several_tables_is_read(read, rows, later):
    first = "".join(
        f"{month:%Y%m},1.5\n" for month in pd.date_range("2001", periods=rows, freq="MS")
    )
    with pytest.warns(svjax.DataWarning, match=f"Another table follows row {rows + 3}"):
        table = read(f"Notes\n\n,A\n{first}\n{later}\n\nCopyright 2024\n")
    assert table.shape == (rows, 1) and (table["A"] == 1.5).all()


def test_further_marks_may_be_text_or_numbers(read, more):
    text = "date,a\n2024-01-02,1.5\n2024-01-05,2.5\n" + more("{0:%F},closed\n{0:%F},0.00")
    assert read(text, na_values=["closed", 0])["a"].tolist() == [1.5, 2.5]


ODD_LINES = ["", "  ", "# a note", "date,o,h,l,c,v", "Source: a bank", "15:59,1,1,1,1,1"]
ODD_LINES += ["2030-13-01,1,1,1,1,1", "2023-01-02,1,1,1,1,1", "31 Dec 2030,1,1,1,1,1"]
CELLS = ["1", "1,1,1,x,1", "1,1,1,0,1", "1,1,1,1,1,1", '1,1,1,"1,234.5",1', ",,,null,"]
CELLS += ["1,1,1,inf,1", "1,1,1,1_0,1", "1,1,1,1.150,1", "1,1,1,999,NA"]
ODD_LINES += [f"2030-01-01,{cells}" for cells in CELLS]


@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(ODD_LINES), max_size=2),
    st.lists(st.sampled_from(ODD_LINES), max_size=2),
    st.integers(100, 380),
    st.sampled_from([",", ";", "\t"]),
    st.fixed_dictionaries(
        {}, optional={"na_values": st.just(["x", 999]), "auto_columns": st.just(True)}
    ),
)
def test_the_length_of_a_file_changes_nothing(tmp_path_factory, inner, last, added, sep, options):
    """Neither the values, nor the warnings, nor the error."""
    path = tmp_path_factory.getbasetemp() / "length.csv"

    def outcome(added):
        lines = BARS[: 20 + added].to_csv().splitlines()
        text = "\n".join([*lines[:-2], *inner, *lines[-2:], *last])
        path.write_text(text.replace(",", sep).translate({ord("."): ","} if sep == ";" else {}))
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                table = svjax.read_prices(path, **options)
                assert table["c"].iloc[: 20 + added].tolist() == BARS.c[: 20 + added].tolist()
                said = table.drop(BARS.index[18 : 20 + added]).to_csv()
            except ValueError as error:
                said = str(error)
        said += "".join(str(warning.message) for warning in caught)
        return re.sub(r"(?i)(row\S* )(\d\d+)", lambda n: f"{n[1]}{int(n[2]) - added}", said)

    assert outcome(0) == outcome(added)


@given(st.integers(0, 17), st.sampled_from([",.", ";,", "\t."]), st.sampled_from([30, 400]))
def test_numbers_of_any_precision_come_back_exactly(tmp_path_factory, digits, marks, rows):
    path = tmp_path_factory.mktemp("long") / "file.csv"
    table = (BARS[["o", "c"]][:rows] * np.pi).round(digits)
    table.to_csv(path, sep=marks[0], decimal=marks[1])
    np.testing.assert_array_equal(svjax.read_prices(path, decimal=marks[1]), table)


def test_a_mistyped_ticker_is_pointed_out(read, bars, rows):
    text = pd.concat({"AAA": bars.c, "BBB": bars.o}, names=["ticker"]).to_csv()
    with pytest.warns(svjax.DataWarning, match="spelt alike"):
        table = read(text.replace("AAA", "aaa.", 1))
    assert table.count().to_dict() == {"aaa.": 1, "AAA": rows - 1, "BBB": rows}


def test_a_constant_column_is_no_series(read, bars):
    assert list(read(bars[["c"]].assign(DIGITS=4, POWER=0), auto_columns=True)) == ["c"]
