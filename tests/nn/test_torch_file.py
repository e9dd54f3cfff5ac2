import collections
import io
import pickle
import struct
import sys
import types
import zipfile

import jax
import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.systems.icgan import hifigan
from tests.systems.test_icgan import random_vocoder


@pytest.fixture
def torch_save(monkeypatch):
    """Writes arrays as `torch.save` writes tensors, zipped or as before PyTorch 1.6."""
    rebuild = type("_rebuild_tensor_v2", (), {"__module__": "torch._utils"})
    storage = type("FloatStorage", (), {"__module__": "torch"})
    for kind in (storage, rebuild):
        module = types.SimpleNamespace(**{kind.__name__: kind})
        monkeypatch.setitem(sys.modules, kind.__module__, module)

    def save(content, path, *, zipped):
        data, pickled = {}, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, x):
                if isinstance(x, memoryview):
                    data[key := str(len(data))] = x
                    return "storage", storage, key, "cpu", len(x)
                return None

            def reducer_override(self, x):
                if not isinstance(x, np.ndarray):
                    return NotImplemented
                strides = tuple(step // 4 for step in x.strides)
                return rebuild, (x.ravel("K").data, 0, x.shape, strides, False, {})

        Pickler(pickled, 2).dump(content)
        if not zipped:
            head = b"".join(pickle.dumps(x, 2) for x in (0x1950A86A20F9469CFC6C, 1001, {}))
            tail = b"".join(struct.pack("<q", len(x)) + bytes(x) for x in data.values())
            path.write_bytes(head + pickled.getvalue() + pickle.dumps(list(data), 2) + tail)
            return
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("archive/data.pkl", pickled.getvalue())
            for key, numbers in data.items():
                archive.writestr(f"archive/data/{key}", bytes(numbers))

    return save


@pytest.mark.parametrize("zipped", [True, False])
def test_a_checkpoint_of_hifigan_s_own_is_a_vocoder(torch_save, tmp_path, zipped):
    params, state = jax.device_get(random_vocoder().params), collections.OrderedDict()
    for name, layer in params.items():
        weight = layer["kernel"].transpose((1, 2, 0) if "upsampler" in name else (2, 1, 0))
        name = name.replace("upsampler", "ups")
        state[f"{name}.bias"], state[f"{name}.weight_v"] = layer["bias"], 3 * weight
        state[f"{name}.weight_g"] = np.sqrt((weight**2).sum(axis=(1, 2), keepdims=True))
    torch_save({"generator": state, "steps": 7}, path := tmp_path / "g_00000007", zipped=zipped)
    loaded = ns.load("footsteps").with_vocoder(str(path)).vocoder.params
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-6), loaded, params)
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(ns.UserError, match="cannot read weights from"):
        hifigan.Vocoder.load(str(path))
