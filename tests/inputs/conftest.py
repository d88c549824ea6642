import pandas as pd
import pytest
from helpers import BARS

import svjax


@pytest.fixture(params=[30, 400], ids=["short", "long"])
def rows(request):
    """Fewer, and more, than the rows from which a file's layout is judged."""
    return request.param


@pytest.fixture
def read(tmp_path, rows):
    def read(content, *arguments, **options):
        content = content.to_csv() if isinstance(content, pd.DataFrame) else content
        path = tmp_path / "prices.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return svjax.read_prices(path, *arguments, **options)

    return read


@pytest.fixture
def bars(rows):
    return BARS[:rows].copy()


@pytest.fixture
def more(rows):
    """Lines that lengthen a file, from a template for the day."""
    days = pd.date_range("2025", periods=rows)
    return lambda line: "".join(f"{line.format(day)}\n" for day in days)
