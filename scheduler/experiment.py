"""Reads an experiment file: a sweep's arguments, in TOML."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from clsolvers import checks
from clsolvers.loading import load_problem
from clsolvers.problem import Problem

from . import grid

FORMAT_VERSION = 1

_PASSED_ON = (
    *("runs", "seed", "timeout", "time_limit", "max_evals", "target"),
    *("dtype", "device", "evaluate", "incremental", "vectorized", "options"),
)
_KEYS = ("version", "problems", "methods", "dims", "shift", "rotate", "store", *_PASSED_ON)
_BUILT_IN_KEYS = ("name", "dims", "shift", "rotate", "label")
_OWN_KEYS = ("objective", "name", "bounds", "dims", "args", "optimum", "integrality")
_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)


def _decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8"
        ) from None


def _parsed(text: str) -> dict[str, Any]:
    """Web pages and word processors leave unusual spaces. Outside strings, they count as spaces."""
    lines = text.split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"line (\d+), column (\d+)", str(error))
            if place is None:
                raise
            row, column = int(place[1]) - 1, int(place[2]) - 1
            found = lines[row][column : column + 1]
            if found.isascii():
                raise
            if unicodedata.category(found) not in ("Zs", "Cf"):
                name = unicodedata.name(found, "").lower()
                raise ValueError(f"{error}: {found!r} ({name}) is not allowed there") from None
            lines[row] = f"{lines[row][:column]} {lines[row][column + 1 :]}"


def _check_keys(table: Any, keys: Collection[str], where: str) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"each entry of {where} must be a name or a table, not {table!r}")
    for key in table:
        if key not in keys:
            hint = checks.nearest(key, keys)
            if where != "the file" and key in _KEYS:
                hint = "Settings for the whole sweep must stand above the first [[table]]."
            raise ValueError(f"unknown key {key!r} in {where}. {hint}")


def _problems(entry: Any, defaults: dict[str, Any], folder: Path) -> list[Problem]:
    if isinstance(entry, str):
        entry = {"objective" if ":" in entry else "name": entry}
    own = isinstance(entry, dict) and "objective" in entry
    _check_keys(entry, _OWN_KEYS if own else (*_BUILT_IN_KEYS, "objective"), "problems")
    if own:
        given = {key: entry[key] for key in ("name", "optimum", "integrality") if key in entry}
        given.update({"args": tuple(grid.as_list(entry["args"]))} if "args" in entry else {})
        dims = grid.as_list(entry.get("dims", defaults.get("dims")))
        loaded = [
            load_problem(entry["objective"], entry.get("bounds"), dim, folder) for dim in dims
        ]
        return [replace(problem, **given) for problem in {p.dim: p for p in loaded}.values()]
    settings = {key: entry.get(key, defaults.get(key)) for key in ("dims", "shift", "rotate")}
    found = grid.built_in(entry.get("name"), **settings)
    return (
        [replace(problem, name=entry["label"]) for problem in found] if "label" in entry else found
    )


def _methods(entry: Any) -> list[Any]:
    if isinstance(entry, str):
        return [entry]
    _check_keys(entry, ("name", "options"), "methods")
    options = entry.get("options", {})
    if not isinstance(options, dict):
        raise ValueError(f"a method's options must be a table, not {options!r}")
    return list(grid.variants(entry.get("name"), options))


def read_experiment(path: Path) -> dict[str, Any]:
    """The keyword arguments of `sweep`. Paths in the file are relative to its folder."""
    try:
        table = _parsed(_decoded(path.read_bytes()))
        if checks.whole("version", table.get("version", 1)) > FORMAT_VERSION:
            raise ValueError(f"it has format version {table['version']}; upgrade clsolvers")
        _check_keys(table, _KEYS, "the file")
        if "problems" not in table:
            raise ValueError('it names no problems; add, say, problems = ["ackley"]')
        arguments = {key: table[key] for key in _PASSED_ON if key in table}
        entries = grid.as_list(table["problems"])
        arguments["problems"] = [
            p for entry in entries for p in _problems(entry, table, path.parent)
        ]
        arguments["methods"] = [
            m for entry in grid.as_list(table.get("methods", "auto")) for m in _methods(entry)
        ]
        if "store" in table:
            arguments["store"] = path.parent / str(table["store"])
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return arguments
