"""The start date in a log's header, which Windows tools write in the language and order of the computer."""

import re
import unicodedata
from datetime import UTC, datetime

from canguard.core.frames import MILLISECOND, SECOND
from canguard.sources.lines import decode_line

YEARS = range(1970, 2100)

_MONTH_NAMES = (
    "jan gen ene sty tammi oca янв",
    "feb fev lut helmi sub фев",
    "mar mrz mrt maa mae мар",
    "apr avr abr kwi huhti nis апр",
    "may mai mag mei maj touko май мая",
    "jun juin giu cze kesa haz июн",
    "jul juil lug heina tem июл",
    "aug aou ago sie elo agu авг",
    "sep set wrz syys eyl сен",
    "oct okt ott out paz loka eki окт",
    "nov marras kas ноя",
    "dec dez dic des gru joulu ara дек",
)
"""How the names begin. The Slavic lip, srp and lis are missing, since they mean other months in other countries."""
_MORNING, _AFTERNOON = {"am", "vorm", "上午", "午前", "오전"}, {"pm", "nachm", "下午", "午後", "오후"}
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d?):(\d\d?)(?:[.,:](\d{1,6}))?[.\d]*")
_DAY_FIRST = re.compile(r"\d\.\s?\d\d?\.\s?\d")
_LONGEST = 100


def header_date(text: bytes) -> int | None:
    """Return microseconds since 1970, reading local time as UTC. None if the date is unreadable or ambiguous."""
    decoded = decode_line(text)
    if len(decoded) > _LONGEST or not (clock := _CLOCK.search(decoded)):
        return None
    rest = _plain(f"{decoded[: clock.start()]} {decoded[clock.end() :]}")
    words = re.findall(r"[^\W\d_]+", re.sub(r"\b([ap])\.\s?m\b", r"\1m", rest))
    hour, minute, second = map(int, clock.groups()[:3])
    if _AFTERNOON.intersection(words):
        hour = hour % 12 + 12
    elif _MORNING.intersection(words) and hour == 12:
        hour = 0
    day = _day(rest, [word for word in words if word not in _MORNING | _AFTERNOON])
    if day is None or day[0] not in YEARS:
        return None
    try:
        moment = datetime(*day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    fraction = clock[4] or "0"  # python-can writes 5 ms as ".5"
    micros = int(fraction) * MILLISECOND if len(fraction) <= 3 else int(fraction.ljust(6, "0"))
    return int(moment.timestamp()) * SECOND + micros


def _day(text: str, words: list[str]) -> tuple[int, int, int] | None:
    numbers = [int(digits) for digits in re.findall(r"\d{1,4}", text)]
    if len(numbers) == 2:
        # The first of several words is the weekday, and "mar" is a Tuesday in much of Europe.
        months = {month for word in words[len(words) > 1 :] if (month := _month(word))}
        return (max(numbers), months.pop(), min(numbers)) if len(months) == 1 else None
    if len(numbers) != 3:
        return None
    first, second, last = numbers
    if first in YEARS:
        return first, second, last
    if second > 12 or "月" in text or "월" in text:
        return last, first, second
    return (last, second, first) if first > 12 or first == second or _DAY_FIRST.search(text) else None


def _month(word: str) -> int | None:
    matches = [
        (len(name), month)
        for month, names in enumerate(_MONTH_NAMES, 1)
        for name in _plain(names).split()
        if word.startswith(name)
    ]
    return max(matches)[1] if matches else None


def _plain(text: str) -> str:
    """Lower the case and drop the accents."""
    letters = (letter for letter in unicodedata.normalize("NFD", text.lower()) if not unicodedata.combining(letter))
    return unicodedata.normalize("NFC", "".join(letters))
