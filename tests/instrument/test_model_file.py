import json
import struct

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns


def rewritten(run, path, change):
    with safetensors.safe_open(run / "model.safetensors", "numpy") as file:
        record = json.loads(file.metadata()["neurosynth"])
    tensors = safetensors.numpy.load_file(run / "model.safetensors")
    change(record, tensors)
    safetensors.numpy.save_file(tensors, path, {"neurosynth": json.dumps(record)})
    return path


def test_saving_what_was_loaded_gives_the_same_bytes(run, tones, tmp_path):
    ns.load(run).save(tmp_path / "copy.safetensors")
    data = (tmp_path / "copy.safetensors").read_bytes()
    assert data == (run / "model.safetensors").read_bytes()
    assert str(tones.parent).encode() not in data


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r, t: r.update(format_version=2), "version 2.*upgrade"),
        (lambda r, t: r.update(system="os.path"), "unknown system"),
        (lambda r, t: r.pop("settings"), "not a whole model"),
        (lambda r, t: r["settings"].update(layers=10**9), "model.layers"),
        (lambda r, t: r["settings"].update(window=10**12), "window"),
        (lambda r, t: r["settings"].update(window=80.5), "window"),
        (lambda r, t: r["settings"].update(width=64), "against its settings"),
        (lambda r, t: r["settings"].update(width="wide"), "not a whole model"),
        (lambda r, t: t.pop("gain"), "gain is missing"),
        (lambda r, t: t.pop("latents"), "latents"),
        (lambda r, t: t.update(gain=np.array(np.nan, np.float32)), "gain is not finite"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(run, tmp_path, change, cause):
    with pytest.raises(ns.UserError, match=cause):
        ns.load(rewritten(run, tmp_path / "model.safetensors", change))


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused(run, tmp_path, share):
    data = (run / "model.safetensors").read_bytes()
    (tmp_path / "cut").write_bytes(data[: int(share * len(data))])
    with pytest.raises(ns.UserError, match="not a whole model"):
        ns.load(tmp_path / "cut")


def test_foreign_and_absurd_files_are_refused(tmp_path):
    safetensors.numpy.save_file({"w": np.zeros(1)}, tmp_path / "foreign")
    (tmp_path / "absurd").write_bytes(struct.pack("<Q", 2**60) + b"{}")
    for name, cause in (
        ("foreign", "another program"),
        ("absurd", "not a whole"),
        ("", "holds no"),
    ):
        with pytest.raises(ns.UserError, match=cause):
            ns.load(tmp_path / name)
