"""Workbooks, parquet and JSON."""

import io
import json
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import svjax


@pytest.fixture
def prices(bars):
    """With three decimals, which as text could be thousands."""
    return pd.DataFrame({"A": (bars.c + 0.001).round(3), "2030": bars.v + 1.0})


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def as_xls(table):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("Prices"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for row, cells in enumerate([["date", *table], *table.itertuples()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[style] * (column == 0))
    return saved(book.save)


def as_xlsx(rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    change(book)
    return saved(book.save)


def records(table):
    return json.loads(table.reset_index().to_json(orient="records", date_format="iso"))


def in_milliseconds(table):
    return table.set_axis(table.index.as_unit("ms").asi8)


FORMS = {
    "xlsx": lambda t: saved(t.to_excel),
    "xls": as_xls,
    "ods": lambda t: saved(lambda file: t.to_excel(file, engine="odf")),
    "parquet": lambda t: t.to_parquet(),
    "parquet, a column of dates": lambda t: t.assign(day=t.index.date).to_parquet(index=False),
    "parquet, in a zone": lambda t: t.tz_localize("Asia/Tokyo").to_parquet(),
    "parquet, long": lambda t: t.rename_axis(columns="ticker").stack().to_frame("p").to_parquet(),
    "records": lambda t: json.dumps(records(t)[::-1], indent=1),
    "records, as an editor saves them": lambda t: f"\n{json.dumps(records(t), indent=1)}\n",
    "lines": lambda t: "\n".join(map(json.dumps, records(t))) + "\n",
    "wrapped": lambda t: json.dumps({"status": "OK", "tags": ["a", "b"], "results": records(t)}),
    "by date": lambda t: (
        f'{{"Meta": {{"a": "b"}}, "Daily": {in_milliseconds(t).to_json(orient="index")}}}'
    ),
    "by column": lambda t: in_milliseconds(t).to_json(),
    "split": lambda t: t.to_json(orient="split", date_format="iso"),
    "lists": lambda t: json.dumps(in_milliseconds(t).reset_index(names="t").to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_clean_table(read, prices, form):
    table = read(FORMS[form](prices), decimal=",")
    pd.testing.assert_frame_equal(table, prices, check_freq=False, check_exact=True)


def test_rows_without_names_and_columns_without_dates(read, bars):
    table = read(in_milliseconds(bars).reset_index().to_json(orient="values"), auto_columns=True)
    assert table["column 5"].equals(bars.c)
    undated = bars[["o", "c"]].set_axis(["1", "2"], axis=1).reset_index(drop=True)
    pd.testing.assert_frame_equal(read(undated.to_parquet()), undated)


@pytest.mark.parametrize("form", ["xlsx", "xls", "ods", "parquet", "records"])
def test_a_file_that_is_cut_off_is_refused(read, prices, form):
    content = FORMS[form](prices)
    with pytest.raises(ValueError, match=r"damaged|no valid JSON"):
        read(content[: len(content) // 2])


def test_parquet_without_pyarrow_names_it(read, prices, monkeypatch):
    content = prices.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        read(content)


def test_the_sheet_with_dates_is_read(read, prices):
    def add_notes(book):
        book.create_sheet("Notes", 0).append(["Source: a bank"])

    content = as_xlsx([["Prices"], [], ["Date", "A", 2030], *prices.itertuples()], add_notes)
    for options in ({}, {"sheet": 1}, {"date_format": "%d%m%y"}):
        pd.testing.assert_frame_equal(read(content, **options), prices, check_freq=False)
    with pytest.raises(ValueError, match="no sheet 'Prices'"):
        read(content, sheet="Prices")


def test_an_error_in_a_cell_is_named(read, prices, rows):
    content = as_xlsx([["Date", *prices], *prices.itertuples(), ["2030-01-01", "#DIV/0!", "#N/A"]])
    with pytest.raises(ValueError, match=f"row {rows + 2}, column 'A': '#DIV/0!' is not a number"):
        read(content)


def test_far_cells_cost_nothing_if_empty_and_are_named_if_not(read, prices):
    def format_far_cell(book):
        book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)

    cells = [["Date", *prices], *prices.itertuples()]
    assert read(as_xlsx(cells, format_far_cell)).shape == prices.shape
    with pytest.warns(svjax.DataWarning, match="'XFD1048576' lie far from the table"):
        table = read(as_xlsx(cells, lambda book: book.active.cell(1048576, 16384, "x")))
    assert table.shape == prices.shape


def test_a_workbook_may_mix_numbers_with_continental_text(read, prices):
    cells = [["Datum", "A"], *prices[["A"]].itertuples(), ["01.01.2030", "1.234,5"]]
    assert read(as_xlsx(cells))["A"].tolist() == [*prices.A, 1234.5]


def test_several_tables_in_json_are_pointed_out(read, bars):
    with pytest.warns(svjax.DataWarning, match="several tables"):
        read(json.dumps({"A": records(bars + 1), "B": records(bars + 2)}))


def test_an_ods_file_too_large_to_open_is_refused(read, prices):
    far = b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
    far += b'table:number-columns-repeated="16000" office:value-type="float" office:value="1"/>'
    given, file = zipfile.ZipFile(io.BytesIO(FORMS["ods"](prices))), io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for name in given.namelist():
            end = b"</table:table>"
            copy.writestr(name, given.read(name).replace(end, far + b"</table:table-row>" + end))
    with pytest.raises(ValueError, match=r"would need .* Delete the cells"):
        read(file.getvalue())


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_its_name(read, prices, state):
    def add_an_old_copy(book):
        old = book.create_sheet("Old", 0)
        for row in [["Date", "A"], *prices[["A"]][:9].itertuples()]:
            old.append(list(row))
        old.sheet_state, book.active = state, 1

    content = as_xlsx([["Date", *prices], *prices.itertuples()], add_an_old_copy)
    assert read(content).shape == prices.shape and read(content, sheet="Old").shape == (9, 1)


@pytest.mark.parametrize("value", [b"<v />", b"<v>0</v>", b""])
def test_formulas_without_saved_values_are_named(read, prices, value):
    def with_formulas(*cells, value=value):
        rows = [
            [day, *(x if cell is None else cell for cell in cells)] for day, x in prices.A.items()
        ]
        given, file = (
            zipfile.ZipFile(io.BytesIO(as_xlsx([["Date", *"AB"[: len(cells)]], *rows]))),
            io.BytesIO(),
        )
        with zipfile.ZipFile(file, "w") as copy:
            for name in given.namelist():
                copy.writestr(
                    name, re.sub(rb"</f><v ?(/>|></v>)", b"</f>" + value, given.read(name))
                )
        return file.getvalue()

    with pytest.warns(svjax.DataWarning) as caught:
        assert list(read(with_formulas(None, "=B2*2"))) == ["A"]
    assert ["no saved values" in str(caught[0].message), "'B'" in str(caught[1].message)] == [
        True
    ] * 2
    for content, columns in [(with_formulas(None, "=B2*2"), "B"), (with_formulas("=2*3"), None)]:
        with pytest.raises(ValueError, match="formulas have no saved values"):
            read(content, columns)
    assert (read(with_formulas(None, "=2*3", value=b"<v>6</v>"))["B"] == 6).all()


@pytest.mark.parametrize("freq", ["B", "D", "W", "ME", "h"])
@pytest.mark.parametrize("lead", ["Series", "指标名称", None])
def test_bare_day_numbers_under_rows_of_metadata(read, prices, rows, freq, lead):
    prices = prices.set_axis(pd.date_range("1995", periods=rows, freq=freq)).set_axis(
        ["A", "B"], axis=1
    )
    days = (prices.index - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    head = [
        [lead, "A", "B"],
        ["Unit", "USD", "USD"],
        ["Source", "X", "Y"],
        ["Updated", 45300, 45301],
    ]
    content = as_xlsx(
        [*head, *prices.set_axis(days).itertuples()],
        lambda book: book.create_sheet("Notes", 0).append(["By a bank"]),
    )
    pd.testing.assert_frame_equal(read(content), prices, check_freq=False, check_names=False)


def test_rising_prices_of_the_size_of_day_numbers_are_no_dates(read, rows):
    table = pd.DataFrame({"A": 45_000 + (np.arange(rows) % 13 + 1).cumsum(), "B": 1.5})
    assert read(table.to_csv(index=False)).shape == (rows, 2)
