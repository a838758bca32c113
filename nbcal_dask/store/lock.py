"""One driver at a time in a results folder.

The lock is a folder that holds one other folder, named by its owner's token. Everything that the owner
or its workers write is staged in there and renamed into place. Breaking a lock moves that folder away,
so a driver that was only paused, or a dead driver's worker, can no longer change a store.
"""

import errno
import json
import logging
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from nbcal_dask.errors import InputError, NbcalError
from nbcal_dask.store.files import Buffer, explaining_disk_errors, list_folder, make_directory, write_file

logger = logging.getLogger(__name__)

HEARTBEAT = 1.0
LEASE = 15.0
"""Seconds without a heartbeat after which a driver on another host counts as dead."""
_LONG_DEAD = 300.0
"""A heartbeat this old needs no watching, whatever the difference between the hosts' clocks."""
_OWNER = "owner.json"


class Lock:
    """The right to write under one results folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.token = uuid.uuid4().hex[:12]
        self.staging = folder / ".lock" / self.token

    def is_held(self) -> bool:
        return (self.staging / _OWNER).exists()

    def require_held(self) -> None:
        if not self.is_held():
            raise NbcalError(
                f"This driver no longer holds the lock on {self.folder}: the folder was moved, or another "
                "driver took over while this one was paused. Recorded runs are safe; run the command again."
            )

    def new_path(self) -> Path:
        return self.staging / uuid.uuid4().hex

    def stage(self, *parts: Buffer, sync: bool = True) -> Path:
        path = self.new_path()
        write_file(path, *parts, sync=sync)
        return path

    def write(self, path: Path, *parts: Buffer, sync: bool = True) -> None:
        """Replace a file in one step."""
        staged = self.stage(*parts, sync=sync)
        make_directory(path.parent, sync)
        staged.replace(path)

    def discard(self, folder: Path) -> None:
        """Remove a folder in one step."""
        shutil.rmtree(folder.rename(self.new_path()), ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[Lock]:
    lock = Lock(folder)
    with explaining_disk_errors(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(
                f"{folder} cannot be a folder, as a file is in the way. Change the study's `results` key."
            ) from None
        _acquire(lock)
        released = threading.Event()
        threading.Thread(target=_beat, args=(lock, released), name="nbcal-lock", daemon=True).start()
        try:
            yield lock
        except FileNotFoundError:
            lock.require_held()
            raise
        finally:
            released.set()
            _remove(lock.staging)
            with suppress(OSError):
                lock.staging.parent.rmdir()


def running_driver(folder: Path) -> str | None:
    """Describe the driver at work in the folder, if there seems to be one. Never waits."""
    for held in list_folder(folder / ".lock"):
        owner = _read_owner(held)
        if owner is None:
            continue
        if (
            _lives_here(owner, held)
            if owner["machine"] == _machine()
            else time.time() - owner["beat"] < LEASE
        ):
            return _describe(owner)
    return None


def _acquire(lock: Lock) -> None:
    claim = lock.folder / f".lock-claim-{lock.token}"
    try:
        (claim / lock.token).mkdir(parents=True)
        owner = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": _start_time(psutil.Process()),
            "inode": (claim / lock.token).stat().st_ino,
        }
        write_file(claim / lock.token / _OWNER, json.dumps(owner).encode(), sync=False)
        while True:
            try:
                # A folder can be renamed over an empty one, but not over one that has an owner inside.
                claim.rename(lock.staging.parent)
                break
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                    raise
            for held in list_folder(lock.staging.parent):
                _require_dead(held, now=claim.stat().st_mtime)
                _remove(held)
    finally:
        shutil.rmtree(claim, ignore_errors=True)
    for leftover in lock.folder.glob(".lock-old-*"):
        shutil.rmtree(leftover, ignore_errors=True)


def _require_dead(held: Path, now: float) -> None:
    owner = _read_owner(held)
    if owner is None:
        return
    if owner["machine"] == _machine():
        alive = _lives_here(owner, held)
    else:
        alive = now - owner["beat"] < _LONG_DEAD and _still_beats(owner, held)
    if alive:
        raise InputError(
            f"{held.parent.parent} is locked by another driver that is still running ({_describe(owner)}). "
            "Wait for it or stop it. `nbcal status` and `nbcal calibrate` work meanwhile."
        )


def _still_beats(owner: dict[str, Any], held: Path) -> bool:
    logger.info("Waiting up to %.0f s to see whether the last driver (%s) is alive.", LEASE, _describe(owner))
    deadline = time.monotonic() + LEASE
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 4)
        latest = _read_owner(held)
        if latest is None:
            return False
        if latest["beat"] != owner["beat"]:
            return True
    return False


def _lives_here(owner: dict[str, Any], held: Path) -> bool:
    try:
        process = psutil.Process(owner["pid"])
        return (
            abs(_start_time(process) - owner["started"]) < 2
            and process.status() != psutil.STATUS_ZOMBIE
            # A copy of the folder, made while its driver ran, has a copy of the lock.
            and held.stat().st_ino == owner["inode"]
        )
    except (psutil.Error, FileNotFoundError):
        return False


def _start_time(process: psutil.Process) -> float:
    # Counted from the boot, so that setting the clock does not change it.
    booted = psutil.boot_time()
    return process.create_time() - booted


def _read_owner(held: Path) -> dict[str, Any] | None:
    try:
        # Opening the file makes NFS fetch its attributes afresh, which stat alone does not.
        with open(held / _OWNER, "rb") as file:
            return {**json.load(file), "beat": os.fstat(file.fileno()).st_mtime}
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def _machine() -> str:
    """Equal for two processes only if each can look the other up by its id."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return " ".join(parts)


def _describe(owner: dict[str, Any]) -> str:
    return f"process {owner['pid']} on {owner['host']}"


def _remove(held: Path) -> None:
    old = held.parent.with_name(f".lock-old-{uuid.uuid4().hex[:12]}")
    with suppress(FileNotFoundError):
        held.rename(old)
    shutil.rmtree(old, ignore_errors=True)


def _beat(lock: Lock, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT):
        with suppress(OSError):
            os.utime(lock.staging / _OWNER)
