"""Trading days across zones, intraday files around a change of the clocks, and months."""

import numpy as np
import pandas as pd
import pytest
from helpers import BARS, read_observations
from hypothesis import given, settings
from hypothesis import strategies as st

import svjax
from svjax.inputs.prices.reader import read_request
from svjax.inputs.prices.request import Request
from svjax.inputs.series.reading import DataOptions, Supplied

ZONES = ["UTC", "Europe/London", "Europe/Berlin", "Europe/Moscow", "Asia/Kolkata", "Asia/Tokyo"]
ZONES += ["Australia/Sydney", "Pacific/Auckland", "America/New_York", "America/Los_Angeles"]
CLOSES = BARS.c.rename("close")


def stamped(prices, zone, clock="00:00", written_in="UTC"):
    local = (prices.index + pd.Timedelta(f"{clock}:00")).tz_localize(zone)
    return prices.set_axis(local.tz_convert(written_in).rename("date"))


@settings(max_examples=40)
@given(st.sampled_from(ZONES), st.sampled_from(ZONES), st.sampled_from(ZONES), st.booleans())
def test_two_exchanges_share_their_days(tmp_path_factory, first, second, written_in, long):
    both = {
        "A": stamped(CLOSES, first, written_in=written_in),
        "B": stamped(2 * CLOSES, second, written_in=written_in),
    }
    table = pd.concat(both, names=["ticker"]) if long else pd.concat(both, axis=1, sort=True)
    table.to_csv(path := tmp_path_factory.getbasetemp() / "zones.csv")
    found = svjax.read_prices(path)
    assert found.index.tolist() == CLOSES.index.tolist()
    np.testing.assert_array_equal(found, np.outer(CLOSES, [1, 2]))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Shanghai", "America/New_York"])
def test_midnights_as_unix_times(read, rows, zone):
    prices = stamped(CLOSES[:rows], zone)
    table = read(prices.set_axis(prices.index.as_unit("s").asi8).rename_axis("t").to_frame())
    assert table.index.tolist() == CLOSES.index[:rows].tolist()


def test_midnights_of_a_market_that_never_closes(read):
    prices = CLOSES.set_axis(pd.date_range("2023", periods=len(CLOSES)))
    assert read(stamped(prices, "Europe/Berlin").to_frame()).index.tolist() == prices.index.tolist()


@pytest.mark.parametrize(
    ("zone", "clock", "week", "written_in"),
    [
        ("America/New_York", "16:00", "Mon Tue Wed Thu Fri", "UTC"),
        ("America/New_York", "20:00", "Mon Tue Wed Thu Fri", "America/New_York"),
        ("Europe/London", "23:00", "Mon Tue Wed Thu Fri", "UTC"),
        ("Asia/Riyadh", "15:00", "Sun Mon Tue Wed Thu", "UTC"),
        ("Asia/Riyadh", "00:00", "Sun Mon Tue Wed Thu", "UTC"),
        ("UTC", "17:30", "Sun Mon Tue Wed Thu", None),
        ("UTC", "23:00", "Mon Tue Wed Thu Fri Sat Sun", None),
    ],
)
def test_a_close_stays_on_its_day(read, rows, zone, clock, week, written_in):
    days = pd.bdate_range("2023-01-01", periods=rows, freq="C", weekmask=week)
    table = read(stamped(CLOSES[:rows].set_axis(days), zone, clock, written_in).to_frame())
    assert table.index.tolist() == days.tolist()


def test_a_few_new_days_are_dated_as_those_of_the_fit(tmp_path):
    prices = stamped(CLOSES, "Asia/Tokyo")
    prices[:101].to_csv(path := tmp_path / "prices.csv")
    midnights = read_request(path, Request()).midnights
    prices[101:103].to_csv(path)  # a Tuesday and a Wednesday
    later = read_request(path, Request(midnights=midnights)).table
    assert later.index.tolist() == CLOSES.index[101:103].tolist()


@pytest.mark.parametrize(
    "form",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d/%m/%Y %H:%M:%S} (CEST) - {1:%d/%m/%Y %H:%M:%S} (CEST)",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d %H:%M} \u2013 {1:%H:%M}",
        "{0:%FT%T}/{1:%FT%T}",
    ],
)
def test_an_interval_is_dated_by_its_start(read, rows, form):
    hours = pd.date_range("2024-06-13", periods=rows + 1, freq="h")
    lines = [f'"{form.format(*hours[i : i + 2])}","{x}"' for i, x in enumerate(CLOSES[:rows])]
    table = read("\n".join(['"MTU (CET/CEST)","Price; day-ahead, DE|LU"', *lines]))
    assert list(table) == ["Price; day-ahead, DE|LU"] and table.index.equals(hours[:-1])


def test_a_separator_in_a_quoted_header_without_dates(read, bars):
    assert list(read(bars[["o", "c"]].to_csv(index=False, header=["a|b,", "c;d,"]))) == [
        "a|b,",
        "c;d,",
    ]


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2023-10-28 22:00"),
        ("Europe/Berlin", "2023-03-25 22:00"),
        ("America/Chicago", "2023-11-04 22:00"),
        ("America/Chicago", "2023-03-11 22:00"),
        ("Australia/Sydney", "2024-04-06 22:00"),
    ],
)
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_or_not_at_all(read, zone, start, freq, order, rows):
    times = pd.date_range(start, periods=rows, freq=freq, tz=zone).tz_localize(None)
    table = read(CLOSES[:rows].set_axis(times.rename("time"))[::order].to_frame())
    assert table["close"].tolist() == CLOSES[:rows].tolist() and table.index.is_unique
    assert table.index.floor("h").tolist() == times.floor("h").tolist()


@pytest.mark.parametrize("start", ["2023-03-20", "2023-10-23"])
def test_a_return_over_a_change_of_the_clocks_is_one_step(tmp_path, start):
    times = pd.date_range(start, periods=len(CLOSES), freq="h", tz="Europe/Berlin")
    CLOSES.set_axis(times.tz_localize(None).rename("time")).to_csv(path := tmp_path / "power.csv")
    y = svjax.log_returns(svjax.read_prices(path))
    data = read_observations(Supplied(y, None, None), DataOptions(), svjax.SV(), True)
    assert data.spans is None or (data.spans == 1).all()


def test_another_hour_that_comes_twice_is_refused(read, rows):
    times = pd.date_range("2023-10-21 22:00", periods=rows - 1, freq="h", name="time")
    with pytest.raises(ValueError, match="2023-10-22 02:00:00 is a duplicate"):
        read(CLOSES[:rows].set_axis(times.insert(4, times[4])).to_frame())


@pytest.mark.parametrize("workbook", [False, True])
@pytest.mark.parametrize("lead", ["Date", ""])
def test_months_after_a_point_under_several_header_rows(read, rows, tmp_path, workbook, lead):
    months = pd.date_range("1871", periods=rows, freq="MS")
    head = [
        ["Stock market data, 1871 to today"],
        ["", "", "", "", "Real", "", "Monthly", "Real"],
        ["", "S&P", "Consumer", "", "Total", "", "Total", "Total"],
        ["", "Comp.", "Prices", "Real", "Return", "Dividend", "Bond", "Bond"],
        [lead, "P", "CPI", "Price", "Price", "D", "Returns", "Returns"],
    ]
    body = [
        [round(m.year + m.month / 100, 2), *[x] * 7] for m, x in zip(months, CLOSES, strict=False)
    ]
    sheet = pd.DataFrame([dict(enumerate(row)) for row in [*head, *body, ["", "An estimate"]]])
    (sheet.to_excel if workbook else sheet.to_csv)(
        path := tmp_path / "data.xlsx", header=False, index=False
    )
    table = read(path.read_bytes())
    assert table.index.tolist() == months.tolist() and table["P"].tolist() == CLOSES[:rows].tolist()
    assert list(table)[1:4] == ["CPI", "Real Price", "Return Price"] and table.shape[1] == 7


def test_quarters_after_a_point_are_not_taken_for_months(read, rows):
    lines = [f"{2000 + i // 4}.{i % 4 + 1},{x}" for i, x in enumerate(CLOSES[:rows])]
    with pytest.raises(ValueError, match=r"'2000\.2' is not a date"):
        read("\n".join(["date,a", *lines]))
