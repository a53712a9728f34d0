"""The lock that lets one process at a time write a study's file."""

import errno
import weakref
from pathlib import Path

import filelock

from gpsample.core.errors import StoreError

# Studies of one process share a lock; among them, the revision tells who has fallen behind.
_LOCKS: weakref.WeakValueDictionary[Path, filelock.BaseFileLock] = weakref.WeakValueDictionary()


def acquire_lock(path: Path) -> filelock.BaseFileLock:
    """Take the lock of the study in `path` without waiting, and return it to be released."""
    lock = _LOCKS.get(path)
    if lock is None:
        lock = filelock.FileLock(f"{path}.lock", thread_local=False)
        _LOCKS[path] = lock
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise StoreError(
            f"Another process is writing {path}; wait for it or stop it. Study.load can read the "
            "file meanwhile."
        ) from None
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", None) in (None, errno.ENOLCK, errno.EOPNOTSUPP):
            advice = "on a local disk, or mount this one with locking"
        else:
            advice = "in a folder that you may write to"
        reason = getattr(error, "strerror", None) or error
        raise StoreError(
            f"Cannot write {path}: {reason}. Put the study {advice}; Study.load can read it where "
            "it is."
        ) from None
    return lock
