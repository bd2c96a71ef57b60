"""Reads a TOML file into a msgspec Struct, with errors that name the line and the key."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from opfcore import SettingsError, read_text

Model = TypeVar("Model")

MAX_FILE_BYTES = 8_000_000  # a table for every transformer of the largest public case takes 2 MB
MOST_MISTAKES = 100  # that are listed

_TYPE_WORDS = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text",
    "`bool`": "true or false",
    "`object`": "a [table]",
    "`array`": "a list",
}


def read_toml(path: Path, model: type[Model], *, version: int, mistakes: list[str] | None = None) -> Model:
    """Read a file whose `version` key, if it has one, is at most `version`.

    Given `mistakes`, it lists each faulty key there and leaves it out, unless the model needs that key.
    """
    text = read_text(path, MAX_FILE_BYTES)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: not valid TOML: {error}{_lookalike(text, str(error))}") from None
    except RecursionError:
        raise SettingsError(f"{path}: not valid TOML: it is nested too deeply") from None
    if isinstance(theirs := tables.get("version"), int) and theirs > version:
        raise SettingsError(f"{path} has version {theirs}, but this opfd reads up to {version}: upgrade opfd")
    found: list[str] = []
    left_out = set()
    while True:
        try:
            value = msgspec.convert(tables, model)
        except msgspec.ValidationError as error:
            place, cause = explain(error, model, tables)
        else:
            if mistakes is not None:
                mistakes += found
            return value
        if cause not in left_out:
            line = _line_of(text, place)
            found.append(f"{path}{f', line {line}' if line else ''}: {cause}")
        if mistakes is None or len(found) >= MOST_MISTAKES or not _remove(tables, place):
            raise SettingsError("\n".join(found))
        left_out.add(f"the file needs the key '{'.'.join(place)}'")


def _remove(tables: Any, place: list[str]) -> bool:
    for key in place[:-1]:
        tables = tables.get(key) if isinstance(tables, dict) else None
    return bool(place) and isinstance(tables, dict) and tables.pop(place[-1], None) is not None


def explain(error: msgspec.ValidationError, model: type, tables: Any) -> tuple[list[str], str]:
    """The keys that lead to a mistake, and the mistake in a user's words."""
    cause, _, at = str(error).partition(" - at `$")
    place = re.findall(r"\w+", at)
    name = " ".join(f"number {int(key) + 1}" if key.isdigit() else key for key in place)
    found = _type_at(model, place, tables)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        known = ", ".join(field.encode_name for field in getattr(found, "fields", ()))
        where = f" in {name}" if name else ""
        return [*place, unknown[1]], f"unknown key '{unknown[1]}'{where}; the keys there are {known}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return place, f"{name or 'the file'} needs the key '{missing[1]}'"
    if choices := getattr(found, "values", None):
        given = re.sub("^Invalid (enum )?value ", "", cause)
        verb = f"is {given}, but must" if given != cause else "must"
        return place, f"{name} {verb} be one of {', '.join(map(str, choices))}"
    cause = cause.replace(" | null", "")
    if cause == "Expected `array`, got `object`":
        return place, f"{name} is a list of tables: write [[{'.'.join(place)}]], with two brackets"
    for theirs, ours in _TYPE_WORDS.items():
        cause = cause.replace(theirs, ours)
    return place, f"{name}: {cause[0].lower()}{cause[1:]}" if name else cause


def _lookalike(text: str, error: str) -> str:
    """Names a no-break space or a curly quote at the place of an error, since the eye cannot tell it."""
    if place := re.search(r"line (\d+), column (\d+)", error):
        letter = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not letter.isascii():
            return f"; the character there is {unicodedata.name(letter, ascii(letter))}"
    return ""


def _type_at(model: type, place: list[str], tables: Any) -> Any:
    found: Any = msgspec.inspect.type_info(model)
    for key, following in zip(place, [*place[1:], None], strict=False):
        fields = {field.encode_name: field.type for field in getattr(found, "fields", ())}
        found = fields.get(key, getattr(found, "item_type", None))
        try:
            tables = tables[int(key) if isinstance(tables, list) else key]
        except (LookupError, TypeError, ValueError):
            tables = None
        if isinstance(found, msgspec.inspect.UnionType):
            members: Any = found.types
            tag_field = getattr(members[0], "tag_field", None)
            tagged = {member.tag: member for member in members if getattr(member, "tag", None)}
            if tag_field and following == tag_field:
                return msgspec.inspect.LiteralType(tuple(tagged))
            tag = tables.get(tag_field) if isinstance(tables, dict) else None
            found = tagged.get(tag, members[0])
    return found


def _line_of(text: str, place: list[str]) -> int | None:
    """Follow the keys down the file, as far as it spells each at the start of a line."""
    lines, line = text.split("\n"), 0
    for key, following in zip(place, [*place[1:], ""], strict=False):
        if key.isdigit():
            continue
        start = re.compile(rf"""\s*\[*\s*["']?{re.escape(key)}["']?\s*[\].=]""")
        matches = [number for number in range(line, len(lines)) if start.match(lines[number])]
        if not matches:
            break
        line = matches[min(int(following), len(matches) - 1) if following.isdigit() else 0] + 1
    return line or None
