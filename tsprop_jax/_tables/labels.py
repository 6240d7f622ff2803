"""Labels and keys, spelled so that equal ones match whatever file they came from."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tsprop_jax._tables.cells import as_text, unguarded
from tsprop_jax._tables.errors import LogError, listed
from tsprop_jax._tables.numbers import decoded

_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]000")  # or a whole number, to three decimals
_SCIENTIFIC = re.compile(r"-?\d(\.\d+)?[eE]\+(0\d|1[0-4])")  # as programs print numbers; 1E5 may be a name
_FRACTION = re.compile(r"-?(0|[1-9]\d*)[.,]\d+|-?\d(\.\d+)?[eE]-\d+")
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


class Fraction(str):
    """The label of a cell that held a number and not text, so that 19.9 is also 19.90."""


def label(text: str) -> str:
    """3.0 and 3E+00 are 3, as a spreadsheet or a column with gaps may have made it. 007 and 5,000 stay as they are."""
    text = unguarded(unicodedata.normalize("NFC", text.strip())).strip()
    if (whole := _WHOLE.fullmatch(text)) and not _THOUSANDS.fullmatch(text):
        return whole[1]
    if _SCIENTIFIC.fullmatch(text) and float(text) % 1 == 0:
        return str(int(float(text)))
    return text.lower() if text in ("True", "False", "TRUE", "FALSE") else text


def labels(column: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Each row's index into a list of distinct labels, in order of appearance. A missing label is ""."""
    kind, column = column.type, decoded(column)
    try:
        coded = column.dictionary_encode(null_encoding="encode")
        values = coded.dictionary
        if pa.types.is_floating(values.type):
            numbers = values.to_numpy(zero_copy_only=False)
            texts = ["" if x != x else str(int(x)) if np.isfinite(x) and x % 1 == 0 else str(x) for x in numbers]
        elif pa.types.is_decimal(values.type):
            texts = [x and x.removesuffix(".000") for x in values.cast(pa.string()).to_pylist()]
        elif pa.types.is_fixed_size_binary(values.type) and kind != pa.uuid():
            texts = [x and x.hex() for x in values.to_pylist()]
        else:
            texts = (as_text(values.cast(kind)) if kind == pa.uuid() else values.cast(pa.string())).to_pylist()
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise LogError(f"holds {column.type}, not labels") from None
    if pa.types.is_integer(values.type):
        return coded.indices.to_numpy().astype(np.int64), [text or "" for text in texts]
    made = Fraction if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type) else str
    distinct: dict[str, int] = {}
    merged = np.array([distinct.setdefault(made(label(text or "")), len(distinct)) for text in texts], np.int64)
    return merged[coded.indices.to_numpy()], list(distinct)


def _meaning(text: str) -> object:
    if _UUID.fullmatch(text) or re.fullmatch(r"-?\d+(\.000)?", text):
        return text.replace("-", "").lower() if len(text) >= 32 else text.removesuffix(".000")
    return float(text.replace(",", ".")) if _FRACTION.fullmatch(text) else None


def matched(texts: Sequence[str], known: Mapping[str, int]) -> np.ndarray:
    """Each text's entry of `known`, or -1. A UUID matches in any spelling, and so does a number that was not text.

    5.000 matches 5, unless the texts have both, or 5000 is known too.
    """
    found = np.array([known.get(text, -1) for text in texts], np.int64)
    if (found >= 0).all():
        return found
    by_meaning: dict[object, list[str]] = {}
    for name in known:
        by_meaning.setdefault(_meaning(name), []).append(name)
    for i in np.flatnonzero(found < 0).tolist():
        if (meaning := _meaning(text := texts[i])) is not None and len(alike := by_meaning.get(meaning, [])) == 1:
            rivalled = "." in text + alike[0] and (alike[0] in texts or f"{meaning}000" in known)
            if isinstance(meaning, str) and not rivalled or Fraction in (type(text), type(alike[0])):
                found[i] = known[alike[0]]
    return found


def lookalikes(names: Iterable[str], column: str) -> str | None:
    """A warning, if some labels differ only in case, spacing or Unicode form, or in a float's precision."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        widened = isinstance(name, Fraction) and "." in name and float(np.float32(name)) == float(name)
        folded = unicodedata.normalize("NFKC", str(np.float32(name)) if widened else name).casefold()
        groups.setdefault(re.sub(r"[\s\xad\u200b-\u200f\u2060\ufeff]|\.(000)?$", "", folded), []).append(name)
    alike = "; ".join([listed(group, 4) for group in groups.values() if len(group) > 1][:5])
    advice = "They are kept apart; if they mean the same, spell them the same"
    return f"labels in {column!r} differ only in case, spacing or form: {alike}. {advice}" if alike else None


def natural_key(name: str) -> Any:
    """Sorts part.2 before part.10."""
    parts = enumerate(re.split(r"(\d+)", name))
    return tuple((len(x.lstrip("0")), x.lstrip("0")) if i % 2 else (0, x) for i, x in parts), name


def in_natural_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=natural_key)
