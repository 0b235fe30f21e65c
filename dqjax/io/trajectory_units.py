"""The units of time and of length that a trajectory file may name."""

import re

NANOSECONDS = 1e9


def _spelled(units: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in units.items() for word in words.split()}


TICKS = _spelled(  # in a second
    {
        "h hr hrs hour hours": 1 / 3600,
        "min mins minute minutes": 1 / 60,
        "s sec secs second seconds": 1.0,
        "ms msec msecs milli millis millisec millisecs millisecond milliseconds": 1e3,
        "us µs μs usec usecs micro micros microsec microsecs microsecond microseconds": 1e6,
        "ns nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds": NANOSECONDS,
    }
)
METRES = _spelled(
    {
        f"{symbol} {prefix}metre {prefix}metres {prefix}meter {prefix}meters": size
        for symbol, prefix, size in [
            ("km", "kilo", 1e3),
            ("m", "", 1.0),
            ("dm", "deci", 0.1),
            ("cm", "centi", 0.01),
            ("mm", "milli", 1e-3),
            ("um µm μm", "micro", 1e-6),
            ("nm", "nano", 1e-9),
        ]
    }
    | {"in inch inches": 0.0254, "ft foot feet": 0.3048}
)

_UNIT_REMARK = re.compile(
    r"(?:(?:^|[#%,;])\s*(?:(?:length|position|translation) )?units?\s*[:=,]\s*"
    r"|\b(?:position|translation)s?\s*(?:(?:are )?in |[\[(]))(\w+)(?![\w/])"
)


def remarked_unit(texts: list[str]) -> str | None:
    """The unit of length in a comment such as "units: mm"."""
    words = (found[1] for text in texts for found in _UNIT_REMARK.finditer(text.lower()))
    units = {METRES[word]: word for word in words if word in METRES}
    return " and ".join(units.values()) or None
