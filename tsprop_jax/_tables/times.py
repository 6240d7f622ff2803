"""Dates and times in any of their usual spellings."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.numbers import MISSING, decoded, is_text, matches

AMBIGUOUS = "ambiguous"
NEVER, UNREADABLE, UNCLEAR = 2**63 - 1, -(2**63), 1 - 2**63  # among microseconds: no time, a bad one, an ambiguous one
SECOND = 10**6
UNCLEAR_ADVICE = "a date such as 01/02/2024 is ambiguous; pass --date-order dmy or --date-order mdy"
_DAY_OR_MONTH = re.compile(r"(\d\d?)([/-])(\d\d?)\2(\d{4}|\d\d)((?:,? .*)?)")
_DATES = ("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y")
_MONTH_FIRST = ("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S.%f")
_ZONE = re.compile(
    r"(.*:\d\d(?:\.\d+)?(?: [AP]M)?) ?(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|\[?[A-Z]\w+/[\w/+-]+\]?)"
)
_EPOCH = datetime.datetime(1970, 1, 1)
_UNITS = {
    "s": 1,
    "sec": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "hour": 3600,
    "d": 86400,
    "day": 86400,
    "w": 604800,
    "week": 604800,
}


def _zone(name: str) -> datetime.tzinfo | None:
    if "/" in name:
        return zoneinfo.ZoneInfo(name.strip("[]"))
    return datetime.datetime.fromisoformat("2000-01-01T00:00" + (name.lstrip("UTCGM") or "Z")).tzinfo


def _as_written(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        if not re.match(r"\d+[-./ ]\w+[-./ ]\d|[A-Za-z]+ \d", text):
            return None
    for pattern in (date + time for time in (_TIMES[1:] if ":" in text else [""]) for date in _DATES + _MONTH_FIRST):
        try:
            return datetime.datetime.strptime(text, pattern)
        except ValueError:
            continue
    return None


def _instant(text: str) -> datetime.datetime | None:
    if re.fullmatch(r"[3-6]\d{4}", text):  # a spreadsheet's count of days
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(int(text))
    if not 8 <= len(text) <= 64 or len(re.findall(r"\d", text)) < 3 or (text.isdigit() and len(text) != 8):
        return None
    try:
        zoned = _ZONE.fullmatch(text)
        moment = _as_written(zoned[1] if zoned else text)
        if moment and zoned:
            moment = moment.replace(tzinfo=_zone(zoned[2]))
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment and moment.tzinfo else moment
    except (ValueError, OverflowError, KeyError, OSError):
        return None


def evident_order(texts: Sequence[str]) -> set[str]:
    """Which of "dmy" and "mdy" some date such as 13/02/2024 calls for."""
    parts = list(filter(None, map(_DAY_OR_MONTH.fullmatch, texts)))
    return {order for order, i in (("dmy", 1), ("mdy", 3)) if any(int(part[i]) > 12 for part in parts)}


def instants(texts: Sequence[str], order: str | None) -> list[datetime.datetime | str | None]:
    """Each text's date and time in UTC, None if it is not one, or `AMBIGUOUS`.

    01/02/2024 takes its order from `order`, or else from the other texts.
    """
    if order is None and len(evident := evident_order(texts)) == 1:
        order = evident.pop()

    def read(text: str) -> datetime.datetime | str | None:
        if (part := _DAY_OR_MONTH.fullmatch(text)) is None:
            return _instant(text)
        if order is None and int(part[1]) != int(part[3]):
            return AMBIGUOUS
        day, month = (part[3], part[1]) if order == "mdy" else (part[1], part[3])
        return _instant(f"{day:0>2}.{month:0>2}.{part[4]}{part[5].lstrip(',')}")

    return list(map(read, texts))


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Seconds since 1970, or milli-, micro- or nanoseconds if that would be past the year 5000."""
    size = np.abs(values)
    with np.errstate(invalid="ignore"):
        if values.dtype.kind == "f":
            found = np.round(values * np.select([size < 1e11, size < 1e14, size < 1e17], [1e6, 1e3, 1], 1e-3))
            return np.where(np.isnan(values), NEVER, np.where(size < 9e18, found.astype(np.int64), UNREADABLE))
        return np.select(
            [size < 10**11, size < 10**14, size < 10**17], [values * SECOND, values * 1000, values], values // 1000
        )


def _from_texts(texts: list[str], order: str | None) -> np.ndarray:
    def read(text: str, moment: datetime.datetime | str | None) -> int:
        is_number = re.fullmatch(r"-?\d{1,19}(\.\d+)?", text)
        if is_number:
            return _from_numbers(np.array([float(text) if "." in text or len(text) > 18 else int(text)]))[0]
        if isinstance(moment, datetime.datetime):
            return (moment - _EPOCH) // datetime.timedelta(microseconds=1)
        return UNCLEAR if moment else NEVER if re.fullmatch(f"{MISSING}|NaT|", text) else UNREADABLE

    return np.array(list(map(read, texts, instants(texts, order))), np.int64)


def microseconds(column: pa.Array, order: str | None) -> np.ndarray:
    """Since 1970 in UTC, which a time without a zone is taken to be in. Also `NEVER`, `UNREADABLE` and `UNCLEAR`."""
    column = decoded(column)
    if is_text(column.type):
        column = pc.replace_substring_regex(pc.utf8_trim_whitespace(column), r"^(\d{4}-\d\d-\d\d.*\d) UTC$", r"\1Z")
        column = pc.if_else(matches(column, "."), column, None)
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64(), pa.float64()):
            try:
                return microseconds(column.cast(kind), order)
            except pa.ArrowInvalid:
                continue
        coded = column.fill_null("").dictionary_encode()
        return _from_texts(coded.dictionary.to_pylist(), order)[coded.indices.to_numpy()]
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type) or pa.types.is_null(column.type):
        moments = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
        return moments.cast(pa.int64()).fill_null(NEVER).to_numpy()
    if pa.types.is_integer(column.type):
        found = _from_numbers(column.fill_null(0).cast(pa.int64(), safe=False).to_numpy())
        return np.where(column.is_null().to_numpy(zero_copy_only=False), NEVER, found)
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return _from_numbers(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
    raise LogError(f"holds {column.type}, not times")


def duration(value: object, flag: str) -> int:
    """In microseconds, from a `timedelta` or from text such as 15min, 1h or 7d."""
    if isinstance(value, datetime.timedelta) and value > datetime.timedelta(0):
        return value // datetime.timedelta(microseconds=1)
    found = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)? ?([A-Za-z]+?)s?", str(value).strip())
    unit = found and found[2] != "M" and not str(value).endswith("ms") and _UNITS.get(found[2].lower())
    if not found or not unit or not float(found[1] or 1):
        raise LogError(f"{flag} is {value!r}, but must be a length of time such as 30s, 15min, 1h, 1d or 1w")
    return round(float(found[1] or 1) * unit * SECOND)


def spelled(moment: int) -> str:
    """Microseconds as a date and time, or as the small number that they came from."""
    if abs(moment) < 10**8 * SECOND:
        return f"{moment / SECOND:.15g}"
    return str(np.datetime64(int(moment), "us")).replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
