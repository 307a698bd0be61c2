"""A number that may differ between the fits of a batch, in words."""

from typing import Any


def span(counts: Any) -> str:
    """From an array on the host: "5", or "5 to 8"."""
    if not counts.size:
        return "0"
    ends = dict.fromkeys(f"{float(count):,.12g}" for count in (counts.min(), counts.max()))
    return " to ".join(ends)
