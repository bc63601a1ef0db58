"""Writing files without losing what was there."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxstein.base.messages import Refusal


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Replace all of the files, or none. None of them may be open, which Windows would refuse."""
    new, old = (
        {path: path.with_name(f".{path.name}.{os.getpid()}.{end}") for path in files}
        for end in ("part", "old")
    )
    replaced: list[Path] = []
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(new[path], "wb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path in list(files)[:-1]:
            if path.exists():
                shutil.copy2(path, old[path])
        for path in files:
            _replace(new[path], path)
            replaced.append(path)
    except BaseException:
        for path in replaced if len(replaced) < len(files) else []:
            if old[path].exists():
                os.replace(old.pop(path), path)
            else:
                path.unlink()
        raise
    finally:
        for path in (*new.values(), *old.values()):
            with contextlib.suppress(OSError):
                path.unlink()


def _replace(source: Path, target: Path) -> None:
    try:
        os.replace(source, target)
    except PermissionError as error:
        reason = f"{error.strerror or error}; close it if another program has it open. No file was changed"
        raise PermissionError(error.errno, reason, str(target)) from None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold this file as a lock on its folder, or refuse at once. The lock of a killed process does not last."""
    import filelock

    lock = filelock.FileLock(path, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise Refusal(
            f"another run is writing to {path.parent}; if none is, delete {lock.lock_file}"
        ) from None
    try:
        yield
    finally:
        lock.release()
