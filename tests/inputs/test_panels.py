"""What the user states, what the values show, and tables of many series."""

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.inputs import free_memory


def walks(index, names, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.01, (len(index), len(names)))
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), index, list(names)).round(2)


def same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_freq=False, check_dtype=False)


@pytest.mark.parametrize("format", ["%m%d%Y", "%y%m%d", "%d%m%y", "%Y%j", "%Y|%d|%m", "D%y.%d%m"])
@pytest.mark.parametrize("header", ["date", "key"])
def test_a_stated_format_comes_first(read, bars, format, header):
    prices = (100 * bars[["c"]]).round().astype(int).set_axis(bars.index - pd.DateOffset(years=18))
    prices = prices[~prices.index.duplicated()]
    lines = [f"{price},{day:{format}}" for day, price in prices.itertuples()]
    for lines in (lines, [line.replace(",0", ",") for line in lines]):  # noqa: B020
        same(read("\n".join([f"c,{header}", *lines]), date_format=format), prices)


def test_a_date_that_misses_the_stated_format_is_refused(read, bars):
    with pytest.raises(ValueError, match="'2023-01-02' is not a date of the form '%d/%m/%Y'"):
        read(bars[["c"]], date_format="%d/%m/%Y")
    with pytest.raises(ValueError, match="date_format cannot be '%Q'"):
        read(bars[["c"]], date_format="%Q")


@pytest.mark.parametrize("format", [None, "%Y-%m-%d %H:%M:%S%z"])
def test_times_keep_their_order_when_the_clocks_go_back(read, rows, format):
    hours = pd.date_range("2023-11-04 20:00", periods=rows, freq="h", tz="America/New_York")
    table = read(walks(hours.rename("time"), "a"), date_format=format)
    assert table.index.tolist() == hours.tolist()


def test_a_stated_column_of_dates_comes_first(read, bars):
    later = bars.index + pd.Timedelta(days=400)
    table = bars[["c"]].assign(t2=later.as_unit("s").asi8, settled=later.strftime("%F"))
    for name in ("t2", "settled"):
        assert read(f"Report,{name},x\n\n{table.to_csv()}", "c", date_column=name).index.equals(
            later
        )
    headless = read(table.to_csv(header=False), "column 2", date_column="column 4")
    assert headless.index.equals(later)
    hours = pd.date_range("2023", periods=len(bars), freq="h", name="stamp")
    assert read(
        bars[["c"]].set_axis(hours).assign(closes="16:00"), date_column="stamp"
    ).index.equals(hours)
    split = bars[["c"]].set_axis(hours.strftime("%F")).assign(clock=hours.strftime("%H:%M"))
    assert read(split, date_column="clock").index.equals(hours)


@pytest.mark.parametrize("marks", ["999,9", [999.9], "999.9", np.array([999.9]), {"c": "999,90"}])
def test_a_stated_mark_is_missing_under_a_decimal_comma(read, bars, marks):
    prices = bars[["c"]].copy()
    prices.iloc[-3] = 999.9
    same(read(prices.to_csv(sep=";", decimal=","), na_values=marks), prices[prices.c < 999])


def test_a_late_dot_for_thousands_follows_the_other_columns(read, bars, rows):
    first = np.arange(1005 - rows, 1005)
    table = pd.DataFrame({"A": [f"{x:,}".replace(",", ".") for x in first], "B": bars.c})
    assert read(table.to_csv(sep="\t", decimal=","))["A"].tolist() == first.tolist()


@pytest.mark.parametrize("header", ["v,c,t,n", "v,c,x,n", None])
@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("order", [1, -1])
def test_unix_times_are_the_dates_under_any_header(read, bars, rows, header, unit, order):
    rng = np.random.default_rng(0)
    seconds = 1_700_000_000 + rng.integers(1, 900, rows).cumsum()
    volume = rng.integers(10**9, 2 * 10**9, rows)  # as large, but it goes both ways
    table = pd.DataFrame({"v": volume, "c": bars.c, "t": unit * seconds, "n": 5})[::order]
    found = read(table.to_csv(index=False, header=header.split(",") if header else False))
    assert found.index.tolist() == pd.to_datetime(seconds, unit="s").tolist()
    assert found.iloc[:, 1].tolist() == bars.c.tolist() and found.shape[1] == 3


def test_a_rising_population_beside_its_years_is_no_date(read, rows):
    table = pd.DataFrame(
        {"year": 2100 - np.arange(rows), "people": 14 * 10**8 - np.arange(rows) * 10**6}
    )
    found = read(table.to_csv(index=False))
    assert list(found) == ["people"] and found.index[-1] == pd.Timestamp("2100")


@pytest.mark.parametrize("names", ["AAPL C H L O V", "Open High Low Close", "LOW Price"])
def test_columns_are_a_bar_only_if_the_high_and_low_enclose_the_rest(read, bars, names):
    table = walks(bars.index, names.split())
    table *= np.where(table.columns.str.match("(?i)l"), 1.5, 1)
    table *= np.where(table.columns.str.match("H"), 1.7, 1)
    assert list(read(table, auto_columns=True)) == names.split()


def test_tickers_that_enclose_each_other_from_afar_are_no_bar(read, bars):
    assert list(read(walks(bars.index, "CHLO") * [2, 4, 1, 2], auto_columns=True)) == list("CHLO")


@pytest.mark.parametrize(
    "header",
    [
        "sasdate,GDP,CPI\nTransform:,5,6",
        "sasdate,GDP,CPI\nfactors,0,0\ntransform,5,5",
        ",GDP,CPI\n,5,6",
        ",GDP,CPI\n,USD,USD",
        ",GDP,CPI\n,bn,(2015=100)",
        "Series,GDP,CPI\nUnit,dollars,points\nCompiled by,BEA,BLS",
        "Indicator,GDP,CPI\nHerkunft,Amt,Bank",
        "指标名称,GDP,CPI\n频率,日,日\n指标ID,M01,S02\n来源,甲,乙\n更新时间,2022-10-07,2022-10-07",
        "Date,GDP,CPI\nStart date,1947,1913\nTime zone,UTC,UTC",
        "Accounts,quarterly,adjusted\n\nQ,GDP,CPI",
        "Description,Output,Prices\nUnit,bn,index\nTime Period,GDP,CPI",
        "Series,GDP\nSource,BEA",
    ],
)
def test_rows_of_codes_units_and_sources_are_not_names(read, bars, header):
    table = walks(bars.index, ["GDP", "CPI"][: header.splitlines()[0].count(",")])
    same(read(f"{header}\n{table.to_csv(header=False)}"), table)


def test_numbers_beside_the_name_of_the_dates_are_names(read, bars):
    table = walks(bars.index, ["2", "10"])
    same(read(f"Yields,by maturity,in years\n{table.to_csv()}"), table)


@pytest.mark.parametrize("name", ["ticker", "market", "permno"])
@pytest.mark.parametrize("mixed", [True, False])
def test_a_long_table_is_split_though_no_two_series_share_a_time(read, bars, rows, name, mixed):
    second = np.arange(rows) % 2 if mixed else np.arange(rows) >= rows / 2
    labels = ["1", "2"] if name == "permno" else ["A", "NA"]
    prices = bars.c * np.where(second, 50 if name == "market" else 1, 1)
    table = read(pd.DataFrame({name: np.take(labels, second.astype(int)), "price": prices}))
    assert list(table) == labels
    np.testing.assert_array_equal(table[labels[1]].dropna(), prices[second == 1])


def test_buyers_and_sellers_are_no_series(read, bars, rows):
    table = bars[["c"]].assign(side=np.resize(["buy", "sell"], rows))
    with pytest.warns(svjax.DataWarning, match="'side' hold no numbers"):
        assert list(read(table)) == ["c"]


def test_the_attributes_of_a_long_table_are_no_series(read, bars):
    wide = walks(bars.index, ["USD", "JPY"])
    parts = [
        pd.DataFrame({"KEY": f"D.{name}.EUR", "OF": name, "OBS": wide[name], "N": n, "POWER": 0})
        for n, name in enumerate(wide, 1)
    ]
    same(read(pd.concat(parts)), wide)
    assert list(read(pd.concat(parts), "D.USD.EUR")) == ["D.USD.EUR"]
    with pytest.warns(svjax.DataWarning) as caught:
        assert list(read(parts[0])) == ["OBS", "N"]
    assert "'POWER' are no series" in str(caught[-1].message)


@pytest.mark.parametrize("long", [False, True])
def test_among_many_series_one_that_cannot_be_used_is_left_out(read, bars, long):
    wide = walks(bars.index, ["A", "OIL", "B"])
    wide.iloc[-4, 1] = -37.63
    text = (
        wide.rename_axis(columns="ticker").stack().rename("p").to_csv() if long else wide.to_csv()
    )
    with pytest.warns(svjax.DataWarning, match=r"'OIL' cannot be used.*-37.63.*--differences"):
        same(read(text), wide[["A", "B"]])
    with pytest.warns(svjax.DataWarning, match=r"'OIL' cannot be used.*'halt' is not a number"):
        same(read(text.replace("-37.63", "halt"), auto_columns=True), wide[["A", "B"]])
    same(read(text, ["B", "A"]), wide[["B", "A"]])
    with pytest.raises(ValueError, match=r"'-37.63' is not a positive price.*--differences"):
        read(text, ["A", "OIL"])


def test_a_table_that_would_not_fit_is_refused_but_its_series_are_not(read, rows, monkeypatch):
    monkeypatch.setattr(free_memory, "available_bytes", lambda: 3e7)
    times = pd.date_range("2024", periods=3000 + 10 * rows, freq="s", name="time")
    trades = walks(times, ["price"]).assign(ticker=[f"T{i % 1000}" for i in range(len(times))])
    with pytest.raises(ValueError, match=r"1,000 series at their .* times would need .* --columns"):
        read(trades)
    assert read(trades, "T7")["T7"].tolist() == trades.price[7::1000].tolist()


def test_control_characters_in_names_become_text(read, bars):
    wide = walks(bars.index, ["A\x1b[2J", "B\x9b\u202e"])
    long = wide.rename_axis(columns="ticker").stack().rename("p").to_csv()
    assert list(read(wide)) == list(read(long)) == [r"A\x1b[2J", r"B\x9b\u202e"]
    assert list(read(wide, wide.columns[0])) == [r"A\x1b[2J"]


def test_a_remark_on_the_day_of_a_split_names_no_series(read, bars, rows):
    day = np.arange(rows) - 20
    table = bars[["c"]].div(np.where(day >= 0, 2, 1), axis=0)
    with pytest.warns(svjax.DataWarning, match="'event' hold no numbers"):
        assert list(read(table.assign(event=np.where(day == 0, "split", "usual")))) == ["c"]


def test_returns_beside_a_positive_rate_are_not_taken_for_faulty_prices(read, bars):
    with pytest.raises(ValueError, match="--returns"):
        read(pd.DataFrame({"Mkt": bars.c.diff(), "RF": bars.c / 100}), auto_columns=True)


def test_the_size_of_a_trade_is_no_series(read, bars, rows):
    trades = pd.DataFrame({"ticker": np.resize(["A", "B"], rows), "price": bars.c, "size": bars.v})
    assert list(read(trades)) == ["A", "B"]


def test_missing_values_at_the_start_of_an_undated_file_are_no_header(read, bars):
    text = "a\nclosed\nNA\n" + bars.c.to_csv(index=False, header=False)
    assert read(text, na_values="closed")["a"].tolist() == bars.c.tolist()


@pytest.mark.parametrize(
    ("header", "written", "format"),
    [
        ("Date,Time", "%d.%m.%y,%H:%M", "%d.%m.%y %H:%M"),
        ("Date,Time", "%d%m%y,%H:%M", "%d%m%y"),
        ("t", "%FT%T", "ISO8601"),
        ("t", None, "%s"),
    ],
)
def test_formats_for_times(read, bars, rows, header, written, format):
    hours = pd.date_range("2020-01-02", periods=rows, freq="h")
    cells = hours.strftime(written) if written else hours.as_unit("s").asi8
    lines = [f"{header},c", *(f"{cell},{x}" for cell, x in zip(cells, bars.c, strict=True))]
    assert read("\n".join(lines), date_format=format).index.tolist() == hours.tolist()


def test_many_tickers_at_one_unix_time_or_with_one_trade_each(read, bars, rows):
    wide = walks(bars.index[:12], [f"T{i}" for i in range(rows)])
    long = wide.rename_axis(columns="ticker").stack().rename("p").reset_index()
    long["x"] = long.pop("date").dt.as_unit("s").astype(int)
    same(read(long.to_csv(index=False)), wide)
    assert read(bars[["c"]].assign(symbol=wide.columns), auto_columns=True).shape == (rows, rows)


@pytest.mark.parametrize(
    ("name", "form"), [("PRICE_CONTRACT", "%Y%m00"), ("front", "%Y%m"), ("Contract", "%y%m")]
)
def test_a_contract_code_is_no_price(read, bars, name, form):
    table = pd.DataFrame(
        {"PRICE": bars.c, name: (bars.index + pd.DateOffset(months=2)).strftime(form)}
    )
    assert list(read(table, auto_columns=True)) == ["PRICE"]
    with pytest.warns(svjax.DataWarning, match=f"'{name}' are no series of prices"):
        assert list(read(table)) == ["PRICE"]
    assert list(read(table, name)) == [name]


@pytest.mark.parametrize("otherwise", [np.nan, 0])
def test_a_few_events_are_no_series_but_a_late_or_a_weekly_one_is(read, bars, rows, otherwise):
    table, day = walks(bars.index, ["A", "Payout", "NEW", "WEEKLY"]), np.arange(rows)
    table["Payout"] = table["Payout"].where(day % (rows // 3) == 5, otherwise)
    table["NEW"], table["WEEKLY"] = table["NEW"][-3:], table["WEEKLY"][::5]
    assert list(read(table, auto_columns=True)) == ["A", "NEW", "WEEKLY"]
