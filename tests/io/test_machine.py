"""What the product leaves on a user's machine, and what it lets into their terminal."""

import os

import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.io import cache as caching
from neurosynth_jax.io.process import tune_xla
from tests.helpers import python, tone, write


def test_a_transfer_leaves_only_our_cache_in_an_empty_home(tmp_path, monkeypatch):
    for name in ("ORT_DISABLE_TELEMETRY", "NEUROSYNTH_CACHE", "CI"):
        monkeypatch.delenv(name, raising=False)
    for name in [name for name in os.environ if name.startswith("XDG_")]:
        monkeypatch.delenv(name)
    (home := tmp_path / "home").mkdir()
    words = (
        "resynth",
        "violin",
        write(tmp_path / "in.wav", tone(220, seconds=2)),
        tmp_path / "o.wav",
    )
    status, _, err = python("-m", "neurosynth_jax.cli", *words, HOME=str(home))
    assert status == 0, err
    assert [x.name for x in (*home.glob("*"), *home.glob("*/*"))] == [".cache", "neurosynth-jax"]


def test_a_user_s_own_choice_of_telemetry_stands():
    program = "import os, neurosynth_jax; print(os.environ['ORT_DISABLE_TELEMETRY'])"
    assert python("-c", program, ORT_DISABLE_TELEMETRY="0")[1] == "0\n"


def test_the_cache_sheds_what_was_used_longest_ago_and_never_a_download(cache, monkeypatch):
    def remember(key):
        megabyte = {"x": np.zeros(10**6, np.uint8)}
        caching.remembered("pitch", key, lambda: computed.append(key) or megabyte)

    monkeypatch.setenv("NEUROSYNTH_CACHE_MB", "2")
    computed, name = [], f"jit_step-{'0' * 64}-cache"
    old = [cache / folder / name for folder in ("compiled", "downloads", "prepared")]
    for path in [*old, cache / "notes/mine.npz"]:
        path.parent.mkdir()
        path.write_bytes(bytes(10**6))
        os.utime(path, (1, 1))
    remember("a"), remember("b")
    for path in (cache / "pitch").iterdir():
        os.utime(path, (2, 2))
    for key in "acdb":  # Reading a makes b the one to go.
        remember(key)
    assert computed == list("abcdb") and len(list(cache.glob("pitch/*"))) == 3
    assert [path.exists() for path in old] == [False, True, True]
    assert (cache / "notes/mine.npz").exists()


def test_a_label_cannot_steer_the_terminal(neurosynth, tmp_path):
    label = "a\x1b[2J\x9b\u202eb"
    write(tmp_path / "in" / label / "a.wav", tone(220, seconds=0.1))
    (tmp_path / "in" / label / "b.wav").touch()
    status, out, err = neurosynth("inspect", tmp_path / "in")
    assert status == 0 and out.count(r"a\x1b[2J\x9b\u202eb") == 2
    err += neurosynth("evaluate", tmp_path / "in", tmp_path / "in", "--metrics=snr_db")[2]
    with pytest.raises(ns.UserError) as refusal:
        ns.load(label)
    assert "skipped" in err and not {"\x1b", "\x9b"} & set(out + err + str(refusal.value))


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ("", True),
        ("--a=1", True),
        ("--xla_cpu_prefer_vector_width=128", False),
        ("flags.txt", False),
    ],
)
def test_wide_vectors_are_asked_for_unless_the_user_has_chosen(given, added, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", given)
    tune_xla()
    flags = os.environ["XLA_FLAGS"].split()
    assert flags[: len(given.split())] == given.split()
    assert ("--xla_cpu_prefer_vector_width=512" in flags) == added
    assert (flags == [given]) == (given == "flags.txt")


@pytest.mark.parametrize(("version", "added"), [("0.10.2", True), ("0.12.1", False)])
def test_llvm_gets_an_option_only_in_a_release_known_to_have_it(version, added, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr("jaxlib.version.__version__", version)
    tune_xla()
    assert ("--xla_backend_extra_options" in os.environ["XLA_FLAGS"]) == added
