"""Our requirements admit Colab's versions, and ask for nothing that a platform cannot have."""

import tomllib

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests import colab
from tests.helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


@pytest.mark.parametrize("runtime", colab.RUNTIMES)
def test_no_requirement_excludes_colab_s_version(runtime):
    for lines in (PROJECT["dependencies"], *EXTRAS.values()):
        for requirement in map(Requirement, lines):
            version = colab.RUNTIMES[runtime].get(canonicalize_name(requirement.name))
            assert version is None or version in requirement.specifier, requirement


@pytest.mark.parametrize(("platform", "wanted"), [("win32", False), ("linux", True)])
def test_array_record_is_asked_for_only_where_it_has_a_wheel(platform, wanted):
    (found,) = (r for r in map(Requirement, EXTRAS["nsynth"]) if r.name == "array_record")
    assert (not found.marker or found.marker.evaluate({"sys_platform": platform})) == wanted


@pytest.mark.parametrize("start", [0, 2, 9, -2, -9])
def test_the_forms_in_which_colab_s_jax_indexes_export(start):
    import onnxruntime

    from neurosynth_jax.export.conversion import to_onnx

    def cut(arrays):
        x, at = arrays["x"], arrays["start"]
        window = jax.lax.dynamic_slice(x, (1, at), (2, 3))
        return {"y": window + x[1:3, at + np.array([1, -1, 0], "i4")]}

    arrays = {"x": np.arange(24, dtype=np.float32).reshape(4, 6), "start": np.array(start, "i4")}
    (found,) = onnxruntime.InferenceSession(to_onnx(cut, arrays)).run(None, arrays)
    np.testing.assert_array_equal(found, jax.jit(cut)(arrays)["y"])
