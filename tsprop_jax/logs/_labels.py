"""Labels and keys, spelled so that equal ones match whatever file they came from."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tsprop_jax.logs._errors import LogError
from tsprop_jax.logs._numbers import decoded

_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
_SCIENTIFIC = re.compile(r"-?\d(\.\d+)?[eE]\+(0\d|1[0-4])")  # as programs print numbers; 1E5 may be a name
_DAY_OR_MONTH = re.compile(r"(\d\d?)([/-])(\d\d?)\2(\d{4}|\d\d)((?: .*)?)")
_DATES = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y")
_MONTH_FIRST = ("%b %d, %Y", "%B %d, %Y", "%b %d %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
AMBIGUOUS = "ambiguous"


def label(text: str) -> str:
    """3.0 and 3E+00 are 3, as a spreadsheet or a column with gaps may have made it. 007 stays 007."""
    text = unicodedata.normalize("NFC", text.strip())
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    if _SCIENTIFIC.fullmatch(text) and float(text) % 1 == 0:
        return str(int(float(text)))
    return text.lower() if text in ("True", "False", "TRUE", "FALSE") else text


def labels(column: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Each row's index into a list of distinct labels, in order of appearance. A missing label is ""."""
    column = decoded(column)
    try:
        coded = column.dictionary_encode(null_encoding="encode")
        values = coded.dictionary
        if pa.types.is_floating(values.type):
            texts = [
                "" if x != x else str(int(x)) if x % 1 == 0 else str(x) for x in values.fill_null(np.nan).to_pylist()
            ]
        elif pa.types.is_fixed_size_binary(values.type):
            texts = [x and x.hex() for x in values.to_pylist()]
        else:
            texts = values.cast(pa.string()).to_pylist()
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise LogError(f"holds {column.type}, not labels") from None
    distinct: dict[str, int] = {}
    merged = np.array([distinct.setdefault(label(text or ""), len(distinct)) for text in texts], np.int64)
    return merged[coded.indices.to_numpy()], list(distinct)


def in_natural_order(names: Sequence[str]) -> list[str]:
    return sorted(
        names,
        key=lambda x: ([(len(part), part) if i % 2 else (0, part) for i, part in enumerate(re.split(r"(\d+)", x))], x),
    )


def _instant(text: str) -> datetime.datetime | None:
    if re.fullmatch(r"[3-6]\d{4}", text):  # a spreadsheet's count of days
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(int(text))
    if not 8 <= len(text) <= 40 or len(re.findall(r"\d", text)) < 3 or (text.isdigit() and len(text) != 8):
        return None
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        if not re.match(r"\d+[-./ ]\w+[-./ ]\d|[A-Za-z]+ \d", text):
            return None
    for pattern in (date + time for time in _TIMES for date in _DATES + _MONTH_FIRST):
        try:
            return datetime.datetime.strptime(text, pattern)
        except ValueError:
            continue
    return None


def instants(texts: Sequence[str], order: str | None) -> list[datetime.datetime | str | None]:
    """Each text's date and time in UTC, None if it is not one, or `AMBIGUOUS`.

    01/02/2024 takes its order from `order`, or else from the other texts.
    """
    parts = [_DAY_OR_MONTH.fullmatch(text) for text in texts]
    day_first, month_first = (any(part and int(part[i]) > 12 for part in parts) for i in (1, 3))
    order = order or ("dmy" if day_first > month_first else "mdy" if month_first > day_first else None)

    def read(text: str, part: re.Match[str] | None) -> datetime.datetime | str | None:
        if part is None:
            return _instant(text)
        if order is None and int(part[1]) != int(part[3]):
            return AMBIGUOUS
        day, month = (part[3], part[1]) if order == "mdy" else (part[1], part[3])
        return _instant(f"{day:0>2}.{month:0>2}.{part[4]}{part[5]}")

    return [read(text, part) for text, part in zip(texts, parts, strict=True)]
