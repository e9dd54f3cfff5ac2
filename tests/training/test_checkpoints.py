"""Checkpoints under any name, on storage that loses them, and after a failed save."""

import asyncio
import gc
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from orbax.checkpoint import CheckpointManager

from neurosynth_jax import train
from neurosynth_jax.errors import UserError
from neurosynth_jax.training import checkpoints, loop
from neurosynth_jax.training.checkpoints import Checkpoints
from tests import toy_gan
from tests.helpers import flip_bit, tone_config

STATE = {"weight": np.arange(3, dtype=np.float32)}
BLANK = {"weight": np.zeros(3, np.float32)}
NAMES = st.text(
    st.sampled_from("[]{}%#*?'\" \\:|!.-a")
    | st.characters(codec="utf-8", exclude_characters="/\0"),
    min_size=1,
    max_size=12,
).filter(lambda name: name not in (".", ".."))


@given(name=NAMES)
@example(name="Samples [WAV]")
@example(name="a\\b")
@example(name="gs:")
@example(name="a.__lock")
@example(name="caf\udce9")  # Not UTF-8.
def test_a_checkpoint_is_restored_under_any_folder_name(name, tmp_path):
    parent = Path(tempfile.mkdtemp(dir=tmp_path))
    Checkpoints(parent / name / "checkpoints").save(7, STATE)
    again = Checkpoints(parent / name / "checkpoints")
    np.testing.assert_equal((again.latest_step, again.restore(BLANK)), (7, STATE))
    assert list(parent.iterdir()) == [parent / name]


def test_brackets_in_the_temporary_folder_s_name_do_no_harm_either(tmp_path, monkeypatch):
    (tmp_path / "[tmp]").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "[tmp]"))
    Checkpoints(tmp_path / "run").save(1, STATE)
    assert (tmp_path / "run/1/default/manifest.ocdbt").is_file()


@pytest.mark.filterwarnings("ignore:the error stayed")
def test_a_run_resumes_from_inside_a_folder_with_brackets(tones, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(tones, tmp_path / "Samples [WAV]"))
    for steps in (2, 3):
        train(tone_config(".", train__steps=steps), Path("runs/mine"))
    assert "Resuming from step 2" in capsys.readouterr().out


def test_storage_that_loses_data_stops_a_run_at_its_first_checkpoint(tmp_path, monkeypatch):
    def lossy(source, target, *, sync=False):
        copy(source, target, sync=sync)
        if sync and target.name == "d":
            shutil.rmtree(target)

    copy, drawn = checkpoints._copy, []
    monkeypatch.setattr(checkpoints, "_copy", lossy)
    monkeypatch.setattr(loop, "_FIRST_CHECKPOINT_SECONDS", 0)
    with pytest.raises(UserError, match=r"does not read back.*another disk"):
        toy_gan.train(tmp_path, spoil=lambda step, batch: drawn.append(step) or batch)
    assert drawn == [0] and not any((tmp_path / "checkpoints").iterdir())


def test_a_checkpoint_that_orbax_spoiled_is_recovered_or_names_the_model(tmp_path):
    run = tmp_path / "Samples [WAV]"
    with ocp.CheckpointManager(run / "checkpoints") as manager:
        manager.save(5, args=ocp.args.StandardSave(STATE))
    (run / "checkpoints/5/default/manifest.ocdbt").unlink(missing_ok=True)
    (run / "model.safetensors").touch()
    np.testing.assert_equal(Checkpoints(run / "checkpoints").restore(BLANK), STATE)
    shutil.rmtree(run / "checkpoints/5/default/ocdbt.process_0")
    with pytest.raises(UserError, match=r"\[WAV\]/model\.safetensors is intact"):
        Checkpoints(run / "checkpoints").restore(BLANK)


@given(st.dictionaries(NAMES, st.integers(0, 2) | st.dictionaries(NAMES, st.integers(0, 2))))
@example({"a": 1, "a/0": 2, "a/.zarray": 1, "a.b": 1, "": 1})
def test_a_state_is_restored_under_any_keys(tmp_path, sizes):
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    state = {"params": jax.tree.map(np.random.default_rng(0).random, sizes)}
    Checkpoints(folder).save(1, state)
    np.testing.assert_equal(Checkpoints(folder).restore(jax.tree.map(np.zeros_like, state)), state)


def test_a_flipped_bit_in_any_file_is_noticed(tmp_path):
    Checkpoints(tmp_path).save(1, STATE)
    for path in [path for path in (tmp_path / "1").rglob("*") if path.is_file()]:
        flip_bit(path)
        with pytest.raises(UserError, match="cannot read"):
            Checkpoints(tmp_path).restore(BLANK)
        flip_bit(path)


def test_a_write_abandoned_by_a_failed_save_logs_nothing_later(tmp_path, monkeypatch, caplog):
    abandoned = []

    async def fail(message):
        raise ValueError(message)

    async def write():
        for message in ("cannot write 1.orbax-checkpoint-tmp", "the caller's own task"):
            abandoned.append(asyncio.create_task(fail(message)))
        await asyncio.sleep(0)
        raise ValueError("File too large")

    monkeypatch.setattr(CheckpointManager, "save", lambda *_, **__: asyncio.run(write()))
    with pytest.raises(UserError, match="cannot save step 1"):
        Checkpoints(tmp_path).save(1, {"weight": 0.0})
    abandoned.clear()
    gc.collect()
    logged = [str(record.exc_info[1]) for record in caplog.records if record.name == "asyncio"]
    assert logged == ["the caller's own task"]
