"""What to write in place of a value that is spelt as Python, a spreadsheet or everyday use would have it."""

import re
from decimal import Decimal

from jaxrel.core.expressions.grammar import shorten

_LONGEST = 200  # characters of a value that is looked at
_FLAGS = {"true": "true", "yes": "true", "on": "true", "false": "false", "no": "false", "off": "false"}
_TEXTS = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|#.*""")
_ASSIGNED = re.compile(r"=\s*([^=\[\]{}]+?)\s*(?=$|[]}]|,\s*[\w.\"-]+\s*=)")


def mend_of_flag(text: str) -> str:
    word = _FLAGS.get(text.strip().lower())
    return f"; write {word}, in small letters and without quotes" if word else ""


def mend_of_number(text: str) -> str:
    """Advice that begins with a semicolon, or "" if `text` is no known way to misspell a number."""
    text = text.strip()[:_LONGEST]
    if found := re.fullmatch(r"([+-]?[0-9]*[.,]?[0-9]+) ?%", text):
        return f"; write {text} as a fraction, {(Decimal(found[1].replace(',', '.')) / 100).normalize():f}"
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text):
        return f"; write {text} as {text.replace(',', '')} or, if it is a fraction, {text.replace(',', '.')}"
    if found := re.fullmatch(r"([+-]?[1-9][0-9]{0,2}([., '])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,][0-9]+)?", text):
        plain = found[1].replace(found[2], "") + (found[3] or "").replace(",", ".")
        return "" if text.count(".") == 1 and not found[3] else f"; write {text} as {plain}"
    if re.fullmatch(r"[+-]?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?", text):
        return f"; write {text} with a decimal point, {text.replace(',', '.')}"
    if found := re.fullmatch(r"[$€£] ?([0-9.]+)|([0-9.]+)(?: [^\W\d_]+| ?[$€£])", text):
        return f"; write {text} as {found[1] or found[2]}, with no unit"
    return ""


def mend_of_toml(text: str, error: ValueError) -> str:
    """Advice for the line at which `tomllib` stopped, which it gives only in its message."""
    lines = text.rstrip().split("\n")
    number = re.search(r"at line ([0-9]+)", str(error))
    line = lines[min(int(number[1]), len(lines)) - 1 if number else -1].strip(" \t")[: 5 * _LONGEST]
    code = _TEXTS.sub(lambda found: "" if found[0].startswith("#") else '""', line).strip(" \t")
    if any(mark in code for mark in "“”‘’\u00a0\u200b−–"):
        return "; look for curly quotes, long dashes or no-break spaces, which word processors put in"
    if "\\" in line:
        return "; write a Windows path with / or in 'single quotes'"
    if re.match(r"//|[;%]", code) or re.search(r"\s//", code):
        return "; a comment begins with #"
    if found := re.match(r"([\w.]+)\s*:\s*(\S.*)", line):
        return f"; write {found[1]} = {found[2][:_LONGEST]}"
    entries = re.split(r"[\[\],]", code.partition("=")[2] or code) if re.search(r"=\s*\[|^[^=]*,", code) else []
    for value in (*_ASSIGNED.findall(code), *(entry.strip() for entry in entries if not re.search("[={}]", entry))):
        if mend := _mend_of_value(value):
            return mend
    return f"; the line is {shorten(line)}" if number else ""


def _mend_of_value(value: str) -> str:
    if value in ("", "true", "false", "inf", "nan") or '"' in value:
        return ""
    if mend := mend_of_flag(value) or mend_of_number(value):
        return mend
    if found := re.fullmatch(r"([+-]?)0*([0-9]*)(?:\.([0-9]*))?([eE][+-]?[0-9]+)?", value):
        sign, whole, fraction, exponent = found.groups()
        plain = sign + (whole or "0") + ("" if fraction is None else f".{fraction or 0}") + (exponent or "")
        return "" if plain == value else f"; write {value} as {plain}"
    if value.lower() in ("none", "null"):
        return "; to give no value, leave the key out"
    if value.endswith((",", ";")):
        return f"; take away the {value[-1]} at the end"
    return "" if re.fullmatch(r"[0-9_.]+", value) else f'; put words and expressions in quotes: "{value[:_LONGEST]}"'
