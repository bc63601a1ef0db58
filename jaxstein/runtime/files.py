"""Writing files without losing what was there."""

import os
from collections.abc import Mapping
from pathlib import Path


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Replace no file until all are safely on disk."""
    temporary = {path: path.with_name(f".{path.name}.{os.getpid()}.part") for path in files}
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(temporary[path], "wb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path in files:
            os.replace(temporary[path], path)
    finally:
        for path in temporary.values():
            if path.exists():
                path.unlink()
