import pytest

from neurosynth_jax import UserError
from neurosynth_jax.io.download import download, partial_path
from tests.server import serving

CONTENT = bytes(range(256)) * 400


@pytest.mark.parametrize("ranges", [True, False])
def test_a_dropped_connection_is_taken_up_again(tmp_path, ranges):
    with serving({"a": CONTENT}, drops=1, ranges=ranges) as (url, requests):
        download(f"{url}/a", tmp_path / "a")
    assert requests == [None, f"bytes={len(CONTENT) // 2}-"]
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [CONTENT]


@pytest.mark.parametrize("left", [CONTENT[:1000], CONTENT, CONTENT + b"more"], ids=len)
def test_what_an_earlier_command_left_is_completed(tmp_path, left):
    partial_path(tmp_path / "a").write_bytes(left)
    with serving({"a": CONTENT}) as (url, requests):
        download(f"{url}/a", tmp_path / "a")
    assert requests[0] == f"bytes={len(left)}-" and (tmp_path / "a").read_bytes() == CONTENT


def test_a_missing_file_is_an_error_at_once(tmp_path):
    with serving({}) as (url, requests), pytest.raises(UserError, match="404"):
        download(f"{url}/a", tmp_path / "a")
    assert len(requests) == 1 and not (tmp_path / "a").exists()
