"""A run folder in a bucket, against a stand-in that keeps its objects in memory."""

import fsspec
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from etils import epath
from fsspec.implementations.memory import MemoryFileSystem

import neurosynth_jax as ns
from tests.helpers import tone_config

pytestmark = [pytest.mark.extra, pytest.mark.filterwarnings("ignore:the error stayed")]


@pytest.fixture
def bucket(monkeypatch):
    class Bucket(MemoryFileSystem):
        protocol, cachable, writes_left = "gs", False, 10**9
        store, pseudo_dirs = {}, [""]

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(str(path).removeprefix("gs://"))

        def _open(self, path, mode="rb", **options):
            Bucket.writes_left -= "w" in mode
            if Bucket.writes_left < 0 and "w" in mode:
                raise ConnectionError("the network is down")
            return super()._open(path, mode, **options)

    monkeypatch.setattr(fsspec, "filesystem", lambda name, **_: Bucket())
    monkeypatch.setitem(epath.gpath._PREFIX_TO_BACKEND, "gs", type(epath.backend.fsspec_backend)())
    return Bucket


def test_a_run_resumes_from_a_bucket_and_its_model_loads_from_there(
    bucket, tones, tmp_path, capsys
):
    for steps in (2, 3, 4):
        ns.train(tone_config(tones, train__steps=steps), "gs://mine/run")
    assert "Resuming from step 3" in capsys.readouterr().out
    ns.train(tone_config(tones, train__steps=4), tmp_path)
    for name in ("model.safetensors", "results.json", "report.html"):
        assert bucket().cat(f"mine/run/{name}") == (tmp_path / name).read_bytes()
    assert {x.split("/")[4] for x in bucket.store if "/checkpoints/" in x} == {"3", "4"}
    np.testing.assert_array_equal(ns.load("gs://mine/run").render(), ns.load(tmp_path).render())
    with pytest.raises(ns.UserError, match="gs://mine/run holds another run"):
        ns.train(tone_config(tones, seed=1), "gs://mine/run")


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize("writes", [0, 1, 4])
def test_an_upload_that_breaks_off_costs_that_checkpoint_alone(bucket, writes, capsys):
    def fit(steps, workdir="gs://mine/fit"):
        options = {"optimizer": optax.adam(0.1), "batch_size": 2, "workdir": workdir}
        return ns.fit(lambda x, y, _: (x - y) ** 2, 0.0, jnp.arange(4.0), steps=steps, **options)

    fit(5)
    bucket.writes_left = writes
    with pytest.raises(ns.UserError, match=r"cannot use gs://mine/fit \(the network is down"):
        fit(10)
    bucket.writes_left = 10**9
    capsys.readouterr()
    assert fit(15) == fit(15, None) and "Resuming from step 5" in capsys.readouterr().out
