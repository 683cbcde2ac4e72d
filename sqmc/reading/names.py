"""Column names that mark time, count rows or tell series apart."""

import re

#: Names that mean time whatever the column holds.
DATE_NAMES = frozenset(
    {"date", "dates", "datetime", "timestamp", "datum", "fecha", "dato", "yyyymmdd", "yyyymm"}
    | {"yearmonth", "timeperiod", "yearweek", "julday", "julianday", "julian", "mjd", "unix"}
    | {"unixtime", "日期", "日付", "дата"}
)
#: Parts of a date, largest first.
CALENDAR_NAMES = {
    "year": {"year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "год"},
    "quarter": {"quarter", "qtr"},
    "month": {"month", "mon", "mo", "monat", "mois", "mes"},
    "week": {"week", "wk", "semaine", "woche"},
    "day_of_year": {"doy", "yday", "dayofyear"},
    "day": {"day", "dy", "tag", "jour", "dia", "día"},
    "hour": {"hour", "hr"},
    "minute": {"minute"},
}
#: Names that an index often has, but data may too: T is also a temperature.
COUNTER_NAMES = frozenset(
    {"t", "time", "times", "index", "idx", "id", "i", "obs", "step", "timestep", "period", "row"}
    | {"rownames", "unnamed", "no", "nr", "zeit", "temps", "days", "years", "weeks", "months"}
    | {"epoch", "data", "trial"}
)
_TIME_NAMES = frozenset(
    {"t", "time", "times", "step", "timestep", "period", "zeit", "temps", "days", "years", "weeks"}
    | {"months"}
)
_GROUP_WORDS = frozenset(
    {"entity", "country", "geo", "region", "county", "province", "location", "site", "station"}
    | {"id", "individual", "animal", "subject", "patient", "species", "ticker", "symbol", "firm"}
    | {"series", "variable", "indicator", "group", "identifier"}
)
_PART_NAMES = frozenset({"season", "seas", "half", "semester", "term", "period", "shift", "slot"})
_STAMP = re.compile(r"update|releas|revis|modif|publi|vintage|realtime|extract|retriev", re.I)


def plain_name(name: str) -> str:
    """The letters of a name, without case or a bracketed unit: ``Time (s)`` gives ``time``."""
    if name.strip() == "#":
        return "row"
    name = re.sub(r"\(.*\)|\[.*\]", "", name.casefold())
    return "unnamed" if name.startswith("unnamed") else re.sub(r"[\W_]", "", name)


def calendar_part(name: str) -> str | None:
    """The part of a date that a name means, if any."""
    plain = re.sub(
        "^(?:iso|epi|mmwr|calendar)|(?:ofyear|number|no)$(?<!dayofyear)", "", plain_name(name)
    )
    return next((part for part, names in CALENDAR_NAMES.items() if plain in names), None)


def names_date(name: str) -> bool:
    """Does the name say that the column holds dates, as ``Trade Date`` does?"""
    last_word = re.split(r"[\W_]+", name.casefold())[-1]
    to_date = re.search(r"to[\W_]date", name, re.IGNORECASE)
    return plain_name(name) in DATE_NAMES or (last_word in ("date", "datum") and not to_date)


def names_index(name: str) -> bool:
    """Could the name be that of an index?"""
    return names_date(name) or calendar_part(name) is not None or plain_name(name) in COUNTER_NAMES


def names_time(name: str) -> bool:
    """Does the name say that the column tells the time, and does not just count rows?"""
    return names_date(name) or calendar_part(name) is not None or plain_name(name) in _TIME_NAMES


def names_group(name: str) -> bool:
    """Does the name say that the column tells series apart, as ``Country Code`` does?"""
    words = re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return not _GROUP_WORDS.isdisjoint(words)


def names_part_of_time(name: str) -> bool:
    """Does the name mean the parts of a year or a day, which follow one another?"""
    return plain_name(name) in _PART_NAMES


def names_stamp(name: str) -> bool:
    """Does the name mean the time of publication, and not of the observation?"""
    return bool(_STAMP.search(name))
