"""Where probe verdicts and build markers are kept between processes."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs


def _entry(key: str) -> Path:
    folder = os.environ.get("CLSOLVERS_CACHE_DIR") or platformdirs.user_cache_dir("clsolvers")
    return Path(folder) / hashlib.sha256(key.encode()).hexdigest()[:32]


def read(key: str) -> str | None:
    try:
        return _entry(key).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return None


def write(key: str, text: str) -> None:
    """Store `text` atomically. A cache that cannot be written only costs time."""
    path = _entry(key)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(text)
        os.replace(draft.name, path)


@contextlib.contextmanager
def first_time_alone(key: str) -> Iterator[None]:
    """Let one process at a time through until one has finished: PoCL's own cache can race."""
    if read(key) is not None:
        yield
        return
    from filelock import FileLock  # slow to import, and not needed once the cache is warm

    path = _entry(key)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        yield
        write(key, "")
