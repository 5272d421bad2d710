"""Times in HTTP headers."""

import re
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime


def date_s(text: str) -> int | None:
    try:
        date = parsedate_to_datetime(text)
        return int(date.replace(tzinfo=date.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        return None


def retry_after_s(headers: Mapping[str, str]) -> float:
    """A date is measured from the answer's own, since this machine's clock may be far out."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch("[0-9]+", text):
        return min(float(text), 1e100)  # Enough digits make it infinite.
    return max(0.0, (date_s(text) or 0) - (date_s(headers.get("Date", "")) or time.time()))
