"""Characters that a reader cannot tell from a space, or cannot see at all."""

import re
import unicodedata

SPACES = (
    "\x85\xa0\u1680" + "".join(map(chr, range(0x2000, 0x200B))) + "\u2028\u2029\u202f\u205f\u3000"
)
LINE_BREAK = re.compile("[\x85\u2028\u2029]")
_SPACE = re.compile(f"[ \t\v\f{SPACES}]+")
# Control characters, and those that Unicode says to draw as nothing (Default_Ignorable_Code_Point).
_INVISIBLE = (
    "\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f"
    "\u200b-\u200f\u202a-\u202e\u2060-\u206f\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffb"
    "\U000e0000-\U000e0fff"
)
# Persian, Mongolian and the scripts of India spell with these, so there they belong to the word.
_SPELLING = "(?<=[\u0600-\u18af])[\u180b-\u180f\u200c\u200d](?=[\u0600-\u18af])"
INVISIBLE = re.compile(f"(?:(?!{_SPELLING})[{_INVISIBLE}])+")
_HIDDEN = re.compile(f"[{SPACES}{_INVISIBLE}]")
_BREAKS = re.compile("[\t-\r\x1c-\x1e\x85\u2028\u2029]")
#: Bytes that are not UTF-8 are read as these lone surrogates.
RAW_BYTE = re.compile("[\udc80-\udcff]")


def split_at_spaces(text: str) -> list[str]:
    """Split text at spaces of any kind, and drop the words that are wholly invisible."""
    if text.isascii() and text.isprintable():
        return text.split()
    return [word for word in _SPACE.split(text) if word and not INVISIBLE.fullmatch(word)]


def as_seen(word: str) -> str:
    """Return the word in NFC without invisible characters, so that look-alikes compare equal."""
    return unicodedata.normalize("NFC", INVISIBLE.sub("", word))


def code_point(character: str) -> str:
    """Describe a character for a message, by its code point and name or as a non-UTF-8 byte."""
    if RAW_BYTE.match(character):
        return f"the byte 0x{ord(character) - 0xDC00:02X}, which is not UTF-8"
    return f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()


def oddity(word: str) -> str:
    """Name the character that most likely makes a word differ from how it looks, or return ""."""
    if found := RAW_BYTE.search(word) or _HIDDEN.search(word):
        return code_point(found[0])
    composed = unicodedata.normalize("NFC", word)
    return next((code_point(each) for each in word if each not in composed), "")


def quote(word: str) -> str:
    """Quote a word for a message, naming any character in it that a reader would miss."""
    return f"{word!r} (with {odd})" if (odd := oddity(word)) else repr(word)


def on_one_line(text: str) -> str:
    """Return a name as valid UTF-8, with escapes for its tabs, line breaks and other bytes."""
    valid = text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return _BREAKS.sub(lambda found: found[0].encode("unicode_escape").decode(), valid)


def reveal(message: str) -> str:
    """Return the message with each invisible character or unusual space written as <U+XXXX>."""
    return _HIDDEN.sub(lambda found: f"<U+{ord(found[0]):04X}>", message)
