"""What the name of a column says of its values."""

import re

from nsb._util.names import fold

_COMPASS = {
    "lon": re.compile(r"(?<![a-z])(lon|lng)(?![a-z])|longitude|^((location|gps)[ _.-]?)?long([ _.(-]+deg.*)?$"),
    "lat": re.compile(r"(?<![a-z])lat(?![a-z])|latitude"),
}
_EVENTS = "status|state|events?|fate|outcome|observed|dead|death|died|deceased|alive|survived|cens[a-z]*|cnsr"
EVENT = re.compile(  # one of those as a word of the name, which may be in camel case, or else one of these whole
    rf"((?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?i:{_EVENTS})(?![a-z])|^(?i:e|delta|lost|active|deleted|killed|stranded)$"
)


def compass(name: str) -> str | None:
    """`lon` or `lat`, if a column's name says that it is a longitude or a latitude."""
    return next((kind for kind, pattern in _COMPASS.items() if pattern.search(fold(name))), None)
