"""What follows the day in a date: the time, and its zone."""

import math
import re

CLOCK = re.compile(
    r"[t_ ,]*(?:(?P<h>\d\d?)(?::?(?P<m>[0-5]\d)(?::?(?P<s>(?:[0-5]\d|60)(?:[.,]\d*)?))?)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?"
)


def read_clock(text: str) -> tuple[float, float]:
    """The seconds since midnight, and the zone's offset in seconds or NaN if none is given."""
    found = CLOCK.fullmatch(text)
    hour = int(found["h"] or 0) if found else 99
    if not found or hour > (12 if found["half"] else 24) or (found["sign"] and not found["h"]):
        raise ValueError(f"{text.strip()!r} is not a time of day, with Z or an offset for its zone")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    seconds = 3600 * hour + 60 * int(found["m"] or 0) + float((found["s"] or "0").replace(",", "."))
    if found["sign"]:
        return seconds, int(f"{found['sign']}60") * (60 * int(found["zh"]) + int(found["zm"] or 0))
    return seconds, 0 if found["utc"] else math.nan
