"""Digests of what decides a simulator's outputs, and a watch on the files among them."""

import glob
import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

from nbcal_dask.errors import InputError
from nbcal_dask.study.simulator import SimulatorSpec
from nbcal_dask.wrappers.base import Context, Simulator
from nbcal_dask.wrappers.imports import code_files, script_files


class Fingerprint:
    """Starts with what every kind has. Names are shown to the user, and stored: they must not change."""

    def __init__(self, spec: SimulatorSpec, context: Context) -> None:
        self.digests: dict[str, str] = {}
        self._context = context
        self._watched: dict[Path, tuple[tuple[int, int] | None, str]] = {}
        self.add("kind", spec.kind)
        self.add("read: outputs", spec.outputs)
        for pattern in spec.depends_on:
            for name, path in find_files(pattern, context, "depends_on").items():
                self.add_file(f"depends_on: {name}", path, watch=False)

    def add(self, name: str, value: Any) -> None:
        """A setting. An empty one is left out, so that keys added to nbcal later change no fingerprint."""
        if value not in (None, {}, []):
            self.digests[name] = digest_of(value)

    def add_file(self, name: str, path: Path, watch: bool = True) -> None:
        try:
            stamp = _stamp(path)
            self.digests[name] = self._digest_folder(path) if path.is_dir() else _digest_file(path)
        except OSError as error:
            raise InputError(
                f"{self._context.where()}: cannot read {error.filename}: {error.strerror}. "
                "Check the file and its permissions."
            ) from None
        if watch and not path.is_dir():
            self._watched[path] = (stamp, self.digests[name])

    def add_code(self, prefix: str, reference: str) -> None:
        for name, path in code_files(reference, self._context.directory).items():
            self.add_file(f"{prefix}: {name}", path)

    def add_imports(self, name: str, script: Path) -> None:
        """The user's other files that a script runs."""
        for module, found in script_files(script, script.parent).items():
            if found != script.resolve():
                self.add_file(f"{name} imports {module}", found)

    @property
    def code(self) -> list[Path]:
        """The Python files among them."""
        return [path for path in self._watched if path.suffix == ".py"]

    def require_unchanged(self) -> None:
        """Runs of two versions of a simulator must not end up under one fingerprint."""
        for path, (stamp, digest) in self._watched.items():
            if (now := _stamp(path)) != stamp:
                if now is None or _digest_file(path) != digest:
                    raise InputError(
                        f"{path} has {'changed' if now else 'gone'} since this campaign started, or the "
                        "workers do not see it. Finished runs are kept. Put it back and run the same command "
                        "again. A file that the simulator itself writes belongs in the run's directory."
                    )
                self._watched[path] = (now, digest)

    def _digest_folder(self, folder: Path) -> str:
        total = hashlib.sha256()
        for parent, folders, files in os.walk(folder, followlinks=True):
            folders[:] = sorted(name for name in folders if name != "__pycache__" and name[0] != ".")
            for path in sorted(Path(parent, name) for name in files):
                if path.is_file():
                    total.update(bytes(path.relative_to(folder)) + b"\0" + _digest_file(path).encode())
        return _short(total)


class FingerprintedSimulator(Simulator):
    """A subclass adds to `self.sources` whatever else decides its outputs."""

    def __init__(self, spec: Any, context: Context) -> None:
        super().__init__(spec, context)
        self.sources = Fingerprint(spec, context)
        self._token = uuid.uuid4().hex
        """The same in all copies of this simulator, of which each task unpickles one."""

    def fingerprint(self) -> dict[str, str]:
        return dict(self.sources.digests)


def digest_of(setting: Any) -> str:
    return _short(hashlib.sha256(json.dumps(setting, sort_keys=True, default=str).encode()))


def study_file(name: str, context: Context, key: str) -> Path:
    if not os.path.isfile(path := context.directory / name):
        raise InputError(
            f"{context.where(key)}: there is no file {path}. Paths are relative to the study file."
        )
    return path


def find_files(pattern: str, context: Context, key: str) -> dict[str, Path]:
    """The files or folders that a path or glob of the study stands for, by their names in the study."""
    directory = context.directory
    names = (
        [pattern]
        if os.path.exists(directory / pattern)
        else glob.glob(pattern, root_dir=directory, recursive=True)
    )
    if not names:
        raise InputError(
            f"{context.where(key)}: there is no {directory / pattern}. Paths are relative to the study file."
        )
    for name in names:
        if context.work_dir.resolve().is_relative_to((directory / name).resolve()):
            raise InputError(
                f"{context.where(key)}: {name} holds the study's results, which change with every run. "
                "Name the simulator's own files instead."
            )
    return {os.path.normpath(name): directory / name for name in sorted(names)}


def _digest_file(path: Path) -> str:
    with open(path, "rb") as file:
        return _short(hashlib.file_digest(file, "sha256"))


def _short(digest: Any) -> str:
    return digest.hexdigest()[:32]


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except FileNotFoundError:
        return None
    return stat.st_size, stat.st_mtime_ns
