"""What a column's name says that it holds."""

import re
from functools import lru_cache
from typing import NamedTuple

from svjax.inputs.convert.text import unaccented

# English, German, French, Spanish, Portuguese, Italian, Dutch, Polish, Turkish and Russian; then
# Chinese, Japanese and Korean. Where a name fits several kinds, the first here wins.
_WORDS = {
    "time": "date dates day time timestamp datetime period per year month quarter week weekday "
    "unix epoch hour datum zeit uhrzeit heure fecha hora ora tijd tarih дата время "
    "日期 时间 時間 日付 時刻 날짜 일자 시간",
    "change": "change chg pct return returns ret retx veranderung anderung perf performance "
    "var variation variacion variacao variazione verschil zmiana fark изм изменение "
    "涨跌 漲跌 振幅 收益率 前日比 騰落 変化 변동 등락 대비",
    "dividend": "dividend dividends div dividende dividendo split splits gains "
    "дивиденд 股息 分红 配当 分割 배당",
    "flag": "flag flags status conf ignore decimals mult footnote footnotes 状态",
    "volume": "volume vol turnover trades openint interest cap volumen umsatz stuck stucke "
    "volumi wolumen hacim hac объем 成交 交易量 换手 市值 持仓 出来高 売買 거래량 거래대금",
    "open": "open opening eroffnung eroffnungskurs erster ouverture ouv apertura abertura "
    "otwarcie acilis откр открытие открытия 开盘 開盤 始値 시가",
    "high": "high hoch tageshoch haut max maximo maxima massimo hoog najwyzszy yuksek макс "
    "максимум 最高 高値 고가",
    "low": "low tief tagestief bas min minimo minima laag najnizszy dusuk мин минимум "
    "最低 安値 저가",
    "close": "close closing schluss schlusskurs cloture cierre fechamento chiusura slot slotkoers "
    "zamkniecie kapanis закр закрытие закрытия 收盘 收盤 終値 종가",
    "adjusted": "adj adjusted adjclose bereinigt ajuste ajustee ajustado rettificata скорр "
    "复权 復權 調整後 調整済 수정",
    "price": "price prc px last settle settlement kurs letzter zuletzt cours prix dernier precio "
    "ultimo preco prezzo koers laatste fiyat simdi цена 价格 價格 最新 価格 現在値 현재가",
    "series": "ticker symbol sym permno gvkey isin cusip sedol ric secid code id instrument "
    "security name wkn тикер 代码 代碼 コード 銘柄 종목",
}
_PARTS = {
    "year": "year yr jahr annee ano anno jaar rok год 年 年份 연도",
    "month": "month mon mo monat mois mes mese maand месяц 月 月份 월",
    "quarter": "quarter qtr quartal trimestre kwartaal квартал 季度 四半期",
    "day": "day tag jour dia giorno dag день 日 일",
}
_FILLERS = {"de", "di", "du", "plus", "of", "the", "价", "價", "元", "円", "幅", "额", "量"}
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "volume", "t": "time"}
_DATE_NAME = r"(.*[ _]|sas|cal|data|trade)?"
_DATE_NAME += "(dates?|datum|day|time|timestamp|datetime|period|fecha|year|month)"
ASIDE = {"time", "change", "dividend", "flag", "volume"}
RANGE = {"open", "high", "low"}
CLOSES = ["adjusted", "close", "price"]  # the best first
Names = dict[int, str]  # by column


class Header(NamedTuple):
    kind: str | None
    owner: str  # what is left of the name, such as a ticker


_KINDS = {unaccented(word): kind for kind, words in _WORDS.items() for word in words.split()}
_UNSPACED = re.compile("|".join(word for word in _KINDS if ord(word[0]) >= 0x1100))
_PART_NAMES = {unaccented(word): part for part, words in _PARTS.items() for word in words.split()}


@lru_cache(maxsize=2**16)
def read_header(name: str) -> Header:
    text = unaccented(re.sub(r"^\d\d?[a-z]?[.)] +|(?<=[a-z])(?=[A-Z])", " ", name))  # "4. close"
    words = re.findall(r"[^\W_]+", _UNSPACED.sub(lambda found: f" {found[0]} ", text))
    kinds = {_KINDS[word] for word in words + ["pct"] * ("%" in name) if word in _KINDS}
    owner = [word for word in words if word not in _KINDS and word not in _FILLERS]
    closing = "close" in kinds or ("adjusted" in kinds and kinds <= {"adjusted", "price", "series"})
    if closing and not kinds & {"time", "change"}:
        owner += [word for word in words if _KINDS.get(word) in RANGE]  # a ticker: "Close LOW"
        return Header("adjusted" if "adjusted" in kinds else "close", " ".join(owner))
    if "open" in kinds and {"int", "interest"} & set(words):
        return Header("volume", "")
    return Header(next((kind for kind in _WORDS if kind in kinds), None), " ".join(owner))


def read_headers(names: Names) -> dict[int, Header]:
    """Single letters are words only together; alone they are tickers."""
    for word in ("LOW", "OPEN", "HIGH"):  # in every name, it is a ticker
        if len(names) > 1 and all(word in name for name in names.values()):
            names = {column: name.replace(word, "", 1) for column, name in names.items()}
    words = _LETTERS if set("ohlc") <= {name.lower() for name in names.values()} else {}
    return {column: read_header(words.get(name.lower(), name)) for column, name in names.items()}


def is_date_name(name: str) -> bool:
    return bool(re.fullmatch(_DATE_NAME, name.lower())) or read_header(name) == ("time", "")


def date_part(name: str) -> str | None:
    return _PART_NAMES.get(unaccented(name.strip()))
