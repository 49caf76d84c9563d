"""Assembles OpenCL programs from the files of kernels_cl."""

import functools
import importlib
import re
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from clsolvers.device.layout import Layout

_INCLUDE = re.compile(r'^#include "([\w.]+)"\n', re.MULTILINE)
_KERNEL = re.compile(r"__kernel [^{]*")
_CODES = {"int": "i", "uint": "I", "ulong": "Q"}


@functools.cache
def _files() -> dict[str, Path]:
    return {
        file.name: file
        for file in Path(str(importlib.import_module("clsolvers.kernels_cl").__file__)).parent.glob(
            "*/*.cl"
        )
    }


@functools.cache
def read(name: str) -> str:
    return _files()[name].read_text(encoding="utf-8")


def expand(text: str, objective: str = "") -> str:
    """Paste in each included file once, so that drivers cache by the whole text.

    "objective.cl" stands for the generated objective.
    """
    seen: set[str] = set()

    def paste(match: re.Match[str]) -> str:
        name = match[1]
        if name in seen:
            return ""
        seen.add(name)
        return _INCLUDE.sub(paste, objective if name == "objective.cl" else read(name))

    return _INCLUDE.sub(paste, text)


@functools.lru_cache(64)
def program(name: str, layout: Layout, objective: str = "") -> str:
    text = expand(read(name), objective)
    for argument in set(
        re.findall(r"[,(]\s*([A-Z]\w+) \w+(?=[,)])", " ".join(_KERNEL.findall(text)))
    ):
        # Some drivers size a struct without the padding at its end.
        if spare := Struct(text, argument, layout.dtype).padding:
            text = text.replace(
                f"}} {argument};", f"    uint padding[{spare // 4}];\n}} {argument};"
            )
    return layout.definitions() + text


def kernels_in(name: str) -> list[str]:
    return re.findall(r"__kernel [^{]*?void (\w+)\(", read(name))


class Recipe(NamedTuple):
    """All that a kernel is built from."""

    file: str
    name: str
    layout: Layout
    objective: str = ""

    @property
    def serves_any_objective(self) -> bool:
        return "#define DIM " not in self.objective

    def source(self) -> str:
        return program(self.file, self.layout, self.objective)

    def argument_sizes(self) -> list[int | None]:
        """Of each struct that the kernel takes; None for a buffer."""
        text = expand(read(self.file))
        parameters = re.findall(rf"void {self.name}\(([^)]*)\)", text)[0].split(",")
        return [
            None if "*" in each else len(Struct(text, each.split()[0], self.layout.dtype).zeros)
            for each in parameters
        ]


class Struct:
    """Packs the bytes of a struct that a .cl file declares, by field name."""

    def __init__(self, text: str, name: str, dtype: str) -> None:
        codes = {**_CODES, "scalar": "d" if dtype == "float64" else "f"}
        bodies = re.findall(rf"typedef struct \{{([^}}]*)\}} {name};", text)
        declarations = re.sub(r"/\*.*?\*/", "", bodies[0], flags=re.DOTALL).split(";")[:-1]
        fields = {
            field: codes[kind]
            for kind, *names in (line.replace(",", " ").split() for line in declarations)
            for field in names
        }
        widest = max(fields.values(), key=struct.calcsize)
        self._names = list(fields)
        self._format = struct.Struct("@" + "".join(fields.values()) + "0" + widest)
        self.zeros = bytes(self._format.size)
        self.padding = self._format.size - struct.calcsize("@" + "".join(fields.values()))

    def pack(self, values: Mapping[str, float]) -> bytes:
        return self._format.pack(*[values[name] for name in self._names])


@functools.cache
def declared_struct(file: str, name: str, dtype: str) -> Struct:
    return Struct(expand(read(file)), name, dtype)
