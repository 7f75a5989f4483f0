"""Reading numbers and signs aloud, in the ways that a speaker of a language is likely to.

The words are the Unicode locale data's (CLDR): whole numbers through unicode-rbnf, and the names of
units and currencies through Babel. Both are imported only if a language is given.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from kaldiext.base import KaldiError

Readings = dict[str, float]  #: Each way to say something, with a weight of at most 1.
_UNITS = {"%": "percent", "\u2030": "permille", "\xb0": "angle-degree"}
_CURRENCIES = {
    **{"$": "USD", "\u20ac": "EUR", "\xa3": "GBP", "\xa5": "JPY CNY", "\u20b9": "INR"},
    **{"\u20bd": "RUB", "\u20a9": "KRW", "\u20ba": "TRY", "\u0e3f": "THB", "\u20b4": "UAH"},
    **{"\u20aa": "ILS", "\u20ab": "VND", "\u20a6": "NGN", "\u20b1": "PHP"},
}
#: Usual readings that the locale data lacks, between bars. {} stands for the number.
_MORE = {
    "en": {
        **{"+": "plus", "=": "equals|is", "@": "at", "\xd7": "times|by", "\xa7": "section"},
        **{"0": "oh", "%": "{} per cent", "-": "to", "/": "over|of", "cents": "cents|pence"},
    },
    "de": {"+": "plus", "=": "gleich", "-": "bis", "\xa7": "Paragraf", "cents": "Cent"},
    "es": {"+": "más", "=": "igual a", "-": "a", "@": "arroba", "cents": "centavos|céntimos"},
    "fr": {"+": "plus", "=": "égale", "-": "à", "cents": "centimes"},
    "ja": {".": "点", "&": "と|アンド"},
    "ko": {"%": "{} 퍼센트"},
    "pl": {".": "przecinek|i"},
    "ru": {".": "целых|и", ".0": "десятых", ".00": "сотых", "+": "плюс"},
    "zh": {"%": "百分之 {}", "\xa5": "{} 元"},
}
_SIGNS = re.escape("".join([*_UNITS, *_CURRENCIES]))
_AMOUNT = rf"([{_SIGNS}]?)((?<!\w)[-\u2212])?(\.?\d+(?:[.,'\u2019]\d+)*)([{_SIGNS}]?)"
_PART = re.compile(rf"{_AMOUNT}(['\u2019-]?[^\W\d_]+(?![\w]))?|[^\W\d_]+|.")
_MOST_DIGITS = 15  # More are read only one by one.
_MOST_READINGS = 24
_YEARS = range(1000, 2200)


def _best(readings: Iterable[tuple[str, float]]) -> Readings:
    """Return the likeliest of some readings, each with its highest weight."""
    found: Readings = {}
    for text, weight in sorted(readings, key=lambda reading: -reading[1]):
        if len(found) < _MOST_READINGS:
            found.setdefault(" ".join(text.split()), weight)
    return found


def _in_turn(*parts: Readings) -> Readings:
    """Return the readings of some parts, one after another."""
    found: Readings = {"": 1.0}
    for part in parts:
        found = _best((f"{a} {b}", p * q) for a, p in found.items() for b, q in part.items())
    return found


def _weighted(*choices: tuple[Readings, float]) -> Readings:
    return _best((text, p * weight) for own, weight in choices for text, p in own.items())


def find_language(name: str) -> str:
    """Return the locale for a code such as en or pt-BR, or for a name in English, or else ""."""
    from babel import Locale
    from unicode_rbnf import RbnfEngine

    locales = {code.lower(): code for code in RbnfEngine.get_supported_languages()}
    name = name.strip().lower().replace("-", "_")
    if found := locales.get(name) or locales.get(name.partition("_")[0]):
        return found
    names = {**Locale("en").languages, "zh": "Chinese Mandarin"}
    codes = (code for code, own in names.items() if name in own.lower().split())
    return next((code for code in sorted(codes, key=len) if code in locales), "")


class NumberReader:
    """Gives the readings of tokens such as 1984, $5, 3rd, 12.5% and &. Threads may share it."""

    def __init__(self, language: str) -> None:
        from babel import Locale, localedata
        from unicode_rbnf import RbnfEngine

        if not (code := find_language(language)):
            codes = " ".join(RbnfEngine.get_supported_languages())
            raise KaldiError(f"--language {language}: numbers can be read only in {codes}")
        self._engine, base = RbnfEngine.for_language(code), code.partition("_")[0]
        if base != code:  # A region has only the rules that differ from its language's.
            self._engine.rulesets = RbnfEngine.for_language(base).rulesets | self._engine.rulesets
        self._locale = Locale.parse(next(filter(localedata.exists, (code, base, "root"))))
        self._code, self._more = base, _MORE.get(base, {})

    def _listed(self, key: str) -> Readings:
        return dict.fromkeys(filter(None, self._more.get(key, "").split("|")), 1.0)

    def _spelled(self, number: int, kind: str) -> Readings:
        """Return a number by each set of rules whose name has `kind`, such as each gender's."""
        found = []
        for name, rules in self._engine.rulesets.items():
            if re.search(kind, name) and not rules.is_private and "financial" not in name:
                with suppress(Exception):  # Some rules have gaps, and fail in many ways.
                    text = "".join(self._engine.iter_format_number(number, name))
                    found.append((text, 1.0 if name.count("-") < 3 else 0.5))
        # Romanian's rules have the old letters with a cedilla.
        marks = {"\xad": "", "\u200b": " "} | (
            {"\u015f": "\u0219", "\u0163": "\u021b"} if self._code == "ro" else {}
        )
        table = str.maketrans(marks)
        return _best((t.translate(table), p) for t, p in found if not re.search(r"ERROR|\d", t))

    def _cardinal(self, digits: str) -> Readings:
        if len(digits) > _MOST_DIGITS:
            return {}
        found = self._spelled(int(digits), "cardinal|numbering$")
        if self._code == "en":
            more = ((re.sub("^one (?=[htmb])", "a ", text), 0.5) for text in found)
            found = _best([*found.items(), *more])
        return found

    @cached_property
    def _digits(self) -> dict[str, str]:
        readings = (self._spelled(n, "numbering$") or self._cardinal(str(n)) for n in range(10))
        return {str(digit): next(iter(own), "") for digit, own in enumerate(readings)}

    def _one_by_one(self, digits: str) -> Readings:
        names = [self._digits[digit] for digit in digits]
        zeros = self._listed("0") if "0" in digits else {}
        pairs = list(zip(digits, names, strict=True))
        others = (" ".join(zero if d == "0" else name for d, name in pairs) for zero in zeros)
        return dict.fromkeys([" ".join(names), *others], 1.0) if all(names) else {}

    def _whole(self, digits: str) -> Readings:
        """Return the readings of digits that stand alone, which may be a year, a day or a code."""
        number, is_code = int(digits[:_MOST_DIGITS]), digits[0] == "0" or len(digits) > 6
        years = self._spelled(number, "year") if len(digits) == 4 else {}
        return _weighted(
            (self._cardinal(digits), 0.5 if is_code else 1),
            (years, 1 if number in _YEARS else 0.3),
            (self._one_by_one(digits), 1 if is_code else 0.1),
            (self._spelled(number, "ordinal") if 0 < number < 100 else {}, 0.1),
        )

    @cached_property
    def _point(self) -> Readings:
        """The words for a decimal point. The library's own fractions are wrong in many locales."""
        from unicode_rbnf.engine import RbnfSpecialRule, TextRulePart

        kind = RbnfSpecialRule.IMPROPER_FRACTION
        rules = (own.special_rules.get(kind) for own in self._engine.rulesets.values())
        texts = (p.text for r in rules if r for p in r.parts if isinstance(p, TextRulePart))
        words = [text.strip() for text in texts if any(map(str.isalpha, text))]
        return self._listed(".") | dict.fromkeys(words[:1], 1.0) or {"": 1.0}

    @cached_property
    def _and(self) -> Readings:
        pattern = self._locale.list_patterns["standard"].get("2", "")
        word = "".join(c for c in pattern.format("", "") if unicodedata.category(c)[0] in "LMZ")
        return self._listed("&") | dict.fromkeys(word.split()[:1], 1.0)

    def _values(self, text: str) -> Iterator[tuple[str, str]]:
        """Yield the whole part and the decimals of each number that a text such as 1,250 can be."""
        from babel.numbers import get_decimal_symbol

        grouped = r"[1-9]\d{0,2}(?:([.,'\u2019])\d{2,3}(?:\1\d{2,3})*)(?<=\d{3})"
        is_grouped = re.fullmatch(grouped, text)
        if text.isdigit() or is_grouped:
            yield re.sub(r"\D", "", text), ""
        if found := re.fullmatch(r"(.*)([.,])(\d+)", text):
            whole, mark, decimals = found.groups()
            is_whole = re.fullmatch(rf"\d*|{grouped}", whole) and mark not in whole
            if is_whole and (not is_grouped or mark == get_decimal_symbol(self._locale)):
                yield re.sub(r"\D", "", whole), decimals

    def _decimal(self, whole: str, decimals: str) -> Readings:
        before = self._cardinal(whole or "0") | ({} if whole.strip("0") else {"": 1.0})
        named = _in_turn(self._cardinal(decimals), self._listed("." + "0" * len(decimals)))
        after = _weighted(
            (named, 1), (self._one_by_one(decimals), 1), (self._cardinal(decimals), 0.7)
        )
        return _in_turn(before, _weighted((self._point, 1), ({"": 1}, 0.1)), after)

    def _around(self, sign: str, value: float) -> Readings:
        """Return the patterns that put a sign's name with its number, which is {} in them."""
        from babel.numbers import get_currency_name
        from babel.units import format_unit

        found = self._listed(sign)
        if sign in _UNITS:
            text = format_unit(value, _UNITS[sign], "long", "0", self._locale)
            found |= {} if sign in text else {re.sub(r"\d+", " {} ", text, count=1): 1.0}
        for code in _CURRENCIES.get(sign, "").split():
            name = re.sub(r"\(.*\)", "", get_currency_name(code, value, self._locale))
            # Any word of a name such as "US dollars" may be the one that is said.
            words = [name, *re.split("[ \xa0-]", name)]
            found |= {f"{{}} {word}": 1.0 for word in words if word and not word.isupper()}
        return found

    def _amount(self, whole: str, decimals: str, sign: str) -> Readings:
        """Return the readings of a number with a sign. Some omit the sign, as in $5 million."""
        number = self._decimal(whole, decimals) if decimals else self._cardinal(whole)
        patterns = self._around(sign, float(f"{whole[-_MOST_DIGITS:]}.{decimals}0"))

        def placed(own: Readings) -> Readings:
            return _best(
                (a.replace("{}", b), p * q) for a, p in patterns.items() for b, q in own.items()
            )

        if sign not in _CURRENCIES or len(decimals) != 2:
            return _weighted((placed(number), 1), (number, 0.1))
        units, cents = self._cardinal(whole or "0"), self._cardinal(decimals)
        named = _in_turn(cents, self._listed("cents"))
        rest = _weighted((cents, 1), (named, 0.5), (_in_turn(self._and, named), 1))
        return _weighted(
            (_in_turn(placed(units), rest if int(decimals) else {"": 1}), 1),
            (_in_turn(units, cents), 1),
            (named, 0.01 if whole.strip("0") else 1),
            (placed(number), 0.3),
        )

    def _with_ending(self, digits: str, ending: str) -> Readings:
        """Return the readings of a number with letters after it: an ordinal, a plural or a unit."""
        letters = ending.lstrip("'\u2019-")
        ordinals = self._spelled(int(digits), "ordinal") if len(digits) <= _MOST_DIGITS else {}
        fitting = {text: p for text, p in ordinals.items() if text.endswith(letters.lower())}
        if letters in ("\xba", "\xaa") or (fitting and letters.lower() != "s"):
            return fitting or ordinals
        number = self._whole(digits)
        joined = {re.sub("(?<=t)ys$", "ies", text + letters): p for text, p in number.items()}
        return _weighted((joined, 1), (_in_turn(number, {letters: 1}), 1), (ordinals, 0.3))

    def _number(self, text: str, sign: str, ending: str) -> Readings:
        text = "".join(str(unicodedata.digit(c)) if c.isdigit() else c for c in text)
        found: list[Readings] = []
        for whole, decimals in self._values(text):
            if sign or decimals:
                own = (
                    self._amount(whole, decimals, sign) if sign else self._decimal(whole, decimals)
                )
                found.append(_in_turn(own, {ending: 1}))
            elif ending:
                found.append(self._with_ending(whole, ending))
            else:
                found.append(self._whole(whole) if text == whole else self._cardinal(whole))
        if not found:  # Such as a date.
            found.append(_in_turn(*map(self._whole, re.findall(r"\d+", text)), {ending: 1}))
        return _weighted(*((own, 1) for own in found))

    def _part(self, found: re.Match[str]) -> Readings:
        before, minus, number, after, ending = (group or "" for group in found.groups())
        if number:
            own = self._number(number, before or after, ending)
            return _in_turn({self._minus: 1, "": 0.3}, own) if minus else own
        text = found[0]
        if text[0].isalnum():
            return {text: 1.0} if text.isalpha() else {}
        if text in _UNITS or text in _CURRENCIES:
            return {p.replace("{}", ""): 1.0 for value in (1, 5) for p in self._around(text, value)}
        if text == "&":
            return self._and
        is_silent = unicodedata.category(text)[0] in "PM" and text not in "@\xa7"
        return self._listed(text.replace("\u2013", "-")) | ({"": 1.0} if is_silent else {})

    @cached_property
    def _minus(self) -> str:
        one, minus_one = (next(iter(self._spelled(n, "cardinal|numbering$")), "") for n in (1, -1))
        return minus_one.replace(one, "")

    def readings(self, token: str) -> Readings:
        """Return the ways to say a token, the likeliest first, or none if it cannot be read."""
        return _in_turn(*map(self._part, _PART.finditer(token)))
