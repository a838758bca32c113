"""A command of the study: a list of arguments, each of which stays one argument whatever is filled in."""

import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nbcal_dask.errors import InputError
from nbcal_dask.wrappers.base import Context, RunError
from nbcal_dask.wrappers.fingerprint import Fingerprint
from nbcal_dask.wrappers.formats.jinja import Template
from nbcal_dask.wrappers.imports import SOURCE_SUFFIXES

_IN_STUDY = re.compile(r"""\{\{\s*study_dir\s*\}\}["']?/([^\s"';|&<>(){}]+)""")


class CommandLine:
    def __init__(
        self,
        items: Sequence[str],
        key: str,
        context: Context,
        known: Sequence[str],
        fixed: Mapping[str, Any],
        in_run: Collection[str] = (),
    ) -> None:
        """`fixed` has the values that all runs share, and `in_run` the names in the run's directory."""
        self._key, self._context, self._in_run = key, context, in_run
        self._items = [Template(item, context.where(key), known) for item in items]
        self.used = {name for item in self._items for name in item.names}
        self._fixed = [item.render(fixed) if item.names <= fixed.keys() else None for item in self._items]
        if program := self._fixed[0]:
            self._fixed[0] = self._locate(program)

    def _locate(self, program: str) -> str:
        if os.path.isabs(program):
            return program
        if self._is_in_run(program):
            return os.path.join(".", os.path.normpath(program))
        beside = self._context.directory / program
        if "/" in program or (os.path.isfile(beside) and os.access(beside, os.X_OK)):
            return str(beside)
        return program

    def _is_in_run(self, name: str) -> bool:
        return os.path.normpath(name).split("/")[0] in self._in_run

    def render(self, values: Mapping[str, Any]) -> list[str]:
        pairs = zip(self._items, self._fixed, strict=True)
        arguments = [item.render(values) if fixed is None else fixed for item, fixed in pairs]
        if any("\0" in argument for argument in arguments):
            raise RunError("an argument holds a NUL character")
        return arguments

    def add_to(self, sources: Fingerprint) -> None:
        """The items as written, and the regular files that they name. A program on PATH is not one of them:
        it differs from machine to machine, and the study may be calibrated where it is not installed."""
        sources.add(self._key, [item.text for item in self._items])
        for name, path in self._named_files().items():
            # Only code is watched: a file that is merely an argument may be a log that the program extends.
            sources.add_file(f"{self._key}: {name}", path, watch=is_code(path))
            sources.add_imports(f"{self._key}: {name}", path)

    def _named_files(self) -> dict[str, Path]:
        files = {}
        for item, text in zip(self._items, self._fixed, strict=True):
            whole = [Path(c) for c in ((text, text.partition("=")[2]) if text else ()) if os.path.isabs(c)]
            if found := [
                path for path in whole if os.path.isfile(path) and path.parts[1] not in ("dev", "proc")
            ]:
                files[_IN_STUDY.sub(r"\1", item.text)] = found[0]
                continue
            # Inside a line for `sh -c`, code can be told from a log by its name, but data cannot.
            for match in _IN_STUDY.finditer(item.text):
                if os.path.isfile(path := self._context.directory / match[1]) and is_code(path):
                    files[match[1]] = path
        return files

    def check(self, search_path: str | None, runs_here: bool) -> None:
        where, program = self._context.where(self._key), self._fixed[0]
        for at, (item, text) in enumerate(zip(self._items, self._fixed, strict=True)):
            if not text or Path(text).suffix.lower() not in SOURCE_SUFFIXES:
                continue
            if os.path.isabs(text):
                if "study_dir" in item.names and not os.path.exists(text):
                    raise InputError(f"{where}: there is no file {text}. Check the path.")
            elif at and not self._is_in_run(text) and os.path.isfile(self._context.directory / text):
                raise InputError(
                    f"{where}: the program starts in a fresh directory, where there is no {text}. "
                    f'Write "{{{{ study_dir }}}}/{text}".'
                )
        if program is None or program.startswith("./"):
            return
        in_study = Path(program).is_relative_to(self._context.directory)
        if (runs_here or in_study) and shutil.which(program, path=search_path) is None:
            if os.path.isfile(self._context.directory / program):
                raise InputError(
                    f"{where}: {program} is not executable. Use chmod +x, or put its interpreter first."
                )
            place = "" if "/" in program else " on PATH or beside the study"
            raise InputError(f"{where}: there is no program {program}{place}. Install it, or give its path.")


def is_code(path: Path) -> bool:
    return path.suffix.lower() in SOURCE_SUFFIXES or (
        path.suffix in ("", ".exe", ".x") and os.access(path, os.X_OK)
    )
