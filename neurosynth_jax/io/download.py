"""Downloads that survive a broken connection."""

import http.client
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path

from tqdm import tqdm

from neurosynth_jax.errors import UserError
from neurosynth_jax.progress import progress_bar

_ATTEMPTS = 4  # In a row that bring nothing new.
_TIMEOUT_SECONDS = 60
_BLOCK_BYTES = 2**20


def partial_path(target: Path) -> Path:
    return target.with_name(f"{target.name}.part")


def download(url: str, target: Path) -> None:
    """Fetches `url`, going on from an earlier attempt. `target` appears only when whole."""
    part = partial_path(target)
    part.touch()
    failures, furthest = 0, part.stat().st_size
    with progress_bar(desc=target.name, unit="B", unit_scale=True) as progress:
        while True:
            try:
                _fetch_rest(url, part, progress)
                break
            except (
                urllib.error.URLError,
                http.client.HTTPException,
                ConnectionError,
                TimeoutError,
            ) as error:
                failures = 1 if part.stat().st_size > furthest else failures + 1
                furthest = max(furthest, part.stat().st_size)
                refused = isinstance(error, urllib.error.HTTPError) and error.code < 500
                if refused or failures == _ATTEMPTS:
                    raise UserError(
                        f"cannot download {url} ({error}): the same command goes on from here"
                    ) from None
                time.sleep(2 ** (failures - 1) - 1)
    part.replace(target)


def _fetch_rest(url: str, part: Path, progress: tqdm) -> None:
    have = part.stat().st_size
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise
        if error.headers.get("Content-Range") == f"bytes */{have}":
            return  # It was whole already.
        part.write_bytes(b"")
        raise ConnectionError("the file on the server has changed") from None
    if response.status != HTTPStatus.PARTIAL_CONTENT:
        have = 0  # This server can only start again.
    length = response.headers.get("Content-Length")
    total = have + int(length) if length else None
    progress.total, progress.n = total, have
    with response, part.open("ab" if have else "wb") as file:
        while block := response.read1(_BLOCK_BYTES):
            file.write(block)
            progress.update(len(block))
    if total and part.stat().st_size < total:
        raise ConnectionError("the connection closed early")
