"""Where probe verdicts and build markers are kept between processes."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs


def _entry(key: str, folder: Path | None = None) -> Path:
    chosen = (
        folder or os.environ.get("CLSOLVERS_CACHE_DIR") or platformdirs.user_cache_dir("clsolvers")
    )
    return Path(chosen) / hashlib.sha256(key.encode()).hexdigest()[:32]


def read(key: str, folder: Path | None = None) -> str | None:
    try:
        return _entry(key, folder).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return None


def write(key: str, text: str, folder: Path | None = None) -> None:
    """Store `text` atomically. A cache that cannot be written only costs time."""
    path = _entry(key, folder)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(
            "w", encoding="utf-8", dir=path.parent, delete=False
        ) as draft:
            draft.write(text)
        os.replace(draft.name, path)


@contextlib.contextmanager
def first_time_alone(key: str, folder: Path | None = None) -> Iterator[None]:
    """Let one process at a time through until one has finished: PoCL's own cache can race."""
    if read(key, folder) is not None:
        yield
        return
    from filelock import FileLock  # slow to import, and not needed once the cache is warm

    path = _entry(key, folder)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        yield
        write(key, "", folder)
