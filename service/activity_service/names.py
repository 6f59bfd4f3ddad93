"""The names that callers give to things: values, users, sites, queues and triggers."""

import re
import unicodedata
from functools import cache

from activity_service.errors import Invalid, OverLimit, quoted

MAX_NAME_BYTES = 256
NAMESPACE = "[a-z0-9-]{1,63}"

_MOST_COMPOSED = 4  # No character decomposes into more.
_LONG_RUN = 32
_LAST_MARK = 0x1FFFF
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def require_name(text: str, field: str) -> str:
    """The name in Unicode NFC. It can be a segment of a path, which `.` and `..` can't."""
    if text in ("", ".", "..") or _UNPRINTABLE.search(text):
        raise Invalid(f"{field}: {quoted(text)} is not a name. Use text without control characters, and not . or ..")
    if len(text) > _MOST_COMPOSED * MAX_NAME_BYTES or len((name := normal(text)).encode()) > MAX_NAME_BYTES:
        raise OverLimit(f"{field}: {quoted(text)} is over {MAX_NAME_BYTES} bytes. Use a shorter name.")
    return name


def require_namespace(text: str, field: str = "namespace") -> str:
    if not re.fullmatch(NAMESPACE, text):
        raise Invalid(f"{field}: {quoted(text)} is not a namespace's name. Use 1 to 63 of a-z, 0-9 and -.")
    return text


def normal(text: str) -> str:
    """Unicode NFC. Python puts combining marks in order in quadratic time, so long runs of them are sorted first."""
    if text.isascii():
        return text
    if len(text) > _LONG_RUN and not unicodedata.is_normalized("NFC", text):
        runs, decomposed = _marks()
        text = runs.sub(lambda run: "".join(sorted(run[0].translate(decomposed), key=unicodedata.combining)), text)
    return unicodedata.normalize("NFC", text)


@cache
def _marks() -> tuple[re.Pattern[str], dict[int, str]]:
    """A pattern for a long run of the characters that decompose into marks alone, and what each becomes."""
    letters = map(chr, range(_LAST_MARK + 1))
    forms = {
        ord(letter): unicodedata.normalize("NFD", letter)
        for letter in letters
        if unicodedata.combining(letter) or unicodedata.decomposition(letter)
    }
    marks = {code: form for code, form in forms.items() if all(map(unicodedata.combining, form))}
    spans = "".join(
        chr(code) + "-" * (code + 1 in marks) if code - 1 not in marks else chr(code) * (code + 1 not in marks)
        for code in marks
    )
    return re.compile(f"(?<![{spans}])[{spans}]{{{_LONG_RUN},}}"), marks
