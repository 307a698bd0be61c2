"""From format 2 to format 3, which has the same form: see `format_3.py`."""

from typing import Any

_NO_LONGER_STORED = ("notable", "shortages")
"""Flags of an outcome that now follow from its other fields."""
_KIND_BY_PHRASE = {
    "takes the row above": "time order",
    "is not a finite number": "undefined term",
    "For its square": "idle product",
    "is your variable": "hidden index level",
}
"""Format 2 kept a formula's cautions as bare text. The only other one was of an old release."""


def _caution(text: str) -> dict[str, Any]:
    kinds = (kind for phrase, kind in _KIND_BY_PHRASE.items() if phrase in text)
    fields = {"text": text, "kind": next(kinds, "old release"), "subject": (text,)}
    return {"kind": "caution", "fields": fields}


def to_format_3(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(to_format_3, value))
    if type(value) is not dict:
        return value
    kind, fields = value["kind"], {name: to_format_3(own) for name, own in value["fields"].items()}
    if kind == "outcome":
        fields = {name: own for name, own in fields.items() if name not in _NO_LONGER_STORED}
    if kind != "mapping" and "cautions" in fields:
        fields["cautions"] = tuple(map(_caution, fields["cautions"]))
    return {"kind": kind, "fields": fields}
