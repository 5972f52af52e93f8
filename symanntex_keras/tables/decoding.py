"""From bytes to text, whatever the encoding."""

import codecs
import re

from symanntex_keras.tables.headings import is_time

# Names and labels in the first lines are enough to tell code pages apart.
SAMPLE_CHARACTERS = 20_000
# A code page is plausible if at least this share of the decoded letters are common ones.
MIN_COMMON_SHARE = 0.8

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# The common letters of each code page: punctuation, kana, and the first level of ideographs or
# syllables. Korean comes first because its range lies within the Chinese one, so it wins a tie.
_EAST_ASIAN = {
    "cp932": re.compile(rb"[\x81-\x83\x88-\x98].", re.DOTALL),
    "cp949": re.compile(rb"[\xa1-\xa3\xa5\xa7\xb0-\xc8][\xa1-\xfe]"),
    "gbk": re.compile(rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]"),
}
_TWO_LETTERS = re.compile(r"[\u3040-\ud7af]{2}")


def decode(contents: bytes, notes: list[str], encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if contents.startswith(mark)), encoding)
    head = contents[:1000]
    if head.count(0) > len(head) / 3 and not encoding:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = contents.decode(encoding) if encoding else _decode_unmarked(contents, notes)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-16.") from None
    except UnicodeError:
        raise ValueError(
            f"It is not text in {encoding or 'UTF-8 or Windows-1252'}. Save it as CSV or .xlsx, "
            'or name its code page, such as encoding="cp932".'
        ) from None
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(f"Line {line} has a NUL byte, so it is not text. Save it as CSV or .xlsx.")
    return text


def _decode_unmarked(contents: bytes, notes: list[str]) -> str:
    text = contents.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd") - contents.count("\ufffd".encode())
    if not damaged:
        return text
    # Other encodings seldom form valid UTF-8, so a few faults among many letters are damage.
    if damaged <= (len(text) - len(text.encode("ascii", errors="ignore"))) / 3:
        notes.append(
            f"Read as UTF-8, but {damaged} of its bytes are not valid. "
            "If names look wrong, give the code page with encoding=."
        )
        return text
    fits = {page: _plausibility(contents, page) for page in _EAST_ASIAN}
    pages = [page for page in fits if fits[page] >= MIN_COMMON_SHARE]
    page, other, *_ = *sorted(pages, key=lambda page: -fits[page]), "cp1252", "cp1250"
    name = "Windows-1252" if page == "cp1252" else page
    notes.append(f'Read as {name}. If names look wrong, give another: encoding="{other}".')
    return contents.decode(page)


def _plausibility(contents: bytes, page: str) -> float:
    """The share of common letters under this code page, plus 1 if a word for time appears."""
    try:
        text = contents.decode(page)[:SAMPLE_CHARACTERS]
    except UnicodeError:
        return 0.0
    if not _TWO_LETTERS.search(text):
        return 0.0
    letters = [letter.encode(page, "replace") for letter in text if not letter.isascii()]
    everyday = sum(bool(_EAST_ASIAN[page].fullmatch(letter)) for letter in letters)
    return everyday / len(letters) + any(map(is_time, _TWO_LETTERS.findall(text)))
