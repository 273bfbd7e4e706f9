"""What the name of a column says of its values."""

import re

from nsb._util.names import fold

_COMPASS = {
    "lon": re.compile(r"(?<![a-z])(lon|lng)(?![a-z])|longitude|^((location|gps)[ _.-]?)?long([ _.(-]+deg.*)?$"),
    "lat": re.compile(r"(?<![a-z])lat(?![a-z])|latitude"),
}
EVENT = re.compile(
    r"(?<![a-z])(status|state|events?|fate|outcome|observed|dead|death|died|deceased|alive|survived|cens[a-z]*|cnsr)"
    r"(?![a-z])|^is(dead|alive)$|^(e|delta|lost|active|deleted|killed|stranded|beached)$",
    re.IGNORECASE,
)


def compass(name: str) -> str | None:
    """`lon` or `lat`, if a column's name says that it is a longitude or a latitude."""
    return next((kind for kind, pattern in _COMPASS.items() if pattern.search(fold(name))), None)
