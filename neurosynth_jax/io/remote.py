"""Paths in a bucket, such as `gs://...`."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError, missing_extra
from neurosynth_jax.files import PathLike, write_bytes
from neurosynth_jax.io.cache import cache_folder

_SCHEMES = ("gs", "s3", "az")


def is_remote(path: PathLike) -> bool:
    scheme, separator, _ = str(path).partition("://")
    if separator and scheme not in _SCHEMES:
        raise UserError(f"{path} is neither a path nor a bucket: give one such as gs://bucket/run")
    return bool(separator)


@contextlib.contextmanager
def reaching(url: str) -> Iterator[Any]:
    """Yields the path, and turns whatever its storage raises into one line."""
    from etils import epath

    try:
        yield epath.Path(url)
    except ImportError:
        raise missing_extra("a bucket", "bucket") from None
    except Exception as error:  # Each storage library has errors of its own.
        raise UserError(
            f"cannot use {url} ({error!s:.160}): check the name and your credentials"
        ) from None


def fetch(url: str) -> Path:
    """A fresh copy in the cache."""
    with reaching(url) as remote:
        content, name = remote.read_bytes(), Path(remote.parent.name, remote.name)
    write_bytes(
        path := cache_folder("fetched") / hashlib.sha256(url.encode()).hexdigest()[:16] / name,
        content,
    )
    return path
