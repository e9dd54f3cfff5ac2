import errno
import os
import signal
from unittest import mock

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from neurosynth_jax import AudioWarning, UserError
from neurosynth_jax.datasets.batches import Table
from neurosynth_jax.io import process
from neurosynth_jax.training import devices, feeding, journal, loop
from neurosynth_jax.training.checkpoints import Checkpoints
from neurosynth_jax.training.stopping import EarlyStopping
from neurosynth_jax.training.store import Preview, Store
from tests import toy_gan
from tests.helpers import assert_trees_close, flip_bit, python


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    return toy_gan.train(workdir), journal.read_rows(workdir)


def saved_steps(workdir):
    return sorted(int(p.name) for p in (workdir / "checkpoints").iterdir() if p.name.isdecimal())


def test_the_toy_gan_learns_through_both_stages(unbroken):
    state, rows = unbroken
    assert state["average"]["generator"]["shift"] == pytest.approx(3, abs=0.4)
    assert state["running_mean"] == pytest.approx(toy_gan.DATA.mean(), abs=0.1)
    assert state["entered"] == 1
    assert state["optimizer"]["critic"][0].count == toy_gan.STEPS - toy_gan.FIRST_STAGE
    assert [row["stage"] for row in rows] == ["critic"] * 2 + ["both"] * 28


@pytest.mark.parametrize("stop", [7, toy_gan.FIRST_STAGE, 133])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_run_resumes_bit_for_bit(tmp_path, unbroken, capsys, stop, number):
    def interrupt(step, batch):
        if step + 1 == stop:
            os.kill(os.getpid(), number)
        return batch

    with pytest.raises(SystemExit) as stopped:
        toy_gan.train(tmp_path, spoil=interrupt)
    assert stopped.value.code == 128 + number
    (saved,) = saved_steps(tmp_path)
    assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)
    assert f"Resuming from step {saved} " in capsys.readouterr().out
    assert journal.read_rows(tmp_path) == unbroken[1]


def test_many_steps_in_a_call_give_the_same_run(tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr(loop, "steps_at_once", lambda: 7)  # It divides no stage and no interval.
    previewed = []

    def preview(state):
        previewed.append(int(state["step"]))
        return Preview({})

    assert toy_gan.train(tmp_path, steps=33)["step"] == 33
    assert_trees_close(toy_gan.train(tmp_path, preview=preview), unbroken[0], tolerance=1e-5)
    assert journal.read_rows(tmp_path) == [pytest.approx(row, abs=1e-5) for row in unbroken[1]]
    assert previewed == [100, 200, 300]


@pytest.mark.parametrize(("most_bytes", "takes"), [(2**31, 2), (8, 1 + 9)])
def test_a_table_that_fits_is_sent_once_and_gives_the_same_batches(most_bytes, takes, monkeypatch):
    monkeypatch.setattr(feeding, "_MOST_TABLE_BYTES", most_bytes)
    taken = []

    def take(rows):
        taken.append(rows)
        return {"x": np.float32(rows) ** 2}

    def update(state, batch, keys):
        return 2 * state + devices.gather_batch(batch["x"]), {}

    table = Table(take, examples=13, batch_size=8, seed=0)
    stages = [loop.Stage("sum", 9, update, table)]
    *_, (_, _, state, _) = loop.take_steps(np.zeros(8, np.float32), stages, 8, seed=0, at_once=4)
    assert len(taken) == takes  # The first is to learn its size.
    expected = sum(2 ** (8 - step) * table(step, slice(None))["x"] for step in range(9))
    np.testing.assert_array_equal(state, expected)


def test_many_steps_in_a_call_name_the_step_that_was_not_finite(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "steps_at_once", lambda: 7)
    with pytest.raises(UserError, match=r"step 13\b"):
        toy_gan.train(tmp_path, spoil=lambda step, batch: batch * (np.nan if step == 12 else 1))


def test_a_run_that_ended_at_a_stage_boundary_enters_the_next_once(tmp_path, unbroken):
    assert toy_gan.train(tmp_path, steps=toy_gan.FIRST_STAGE)["entered"] == 0
    assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)


def test_a_run_killed_after_a_checkpoint_forgets_its_later_log(tmp_path, unbroken):
    toy_gan.train(tmp_path, steps=50)
    status, _, _ = python("-m", "tests.toy_gan", tmp_path, int(signal.SIGKILL), 125, devices=4)
    assert status == -signal.SIGKILL
    assert journal.read_rows(tmp_path)[-1]["step"] == 120
    with (tmp_path / "metrics.jsonl").open("a") as log:
        log.write('{"step": 13')
    assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)
    assert journal.read_rows(tmp_path) == unbroken[1]


def test_one_device_continues_the_checkpoint_of_four_to_the_same_end(tmp_path, unbroken):
    toy_gan.train(tmp_path, steps=25)
    status, out, err = python("-m", "tests.toy_gan", tmp_path, devices=1)
    assert (status, "from step 25" in out) == (0, True), err
    one = list(np.load(tmp_path / "final.npz").values())
    assert_trees_close(one, jax.tree.leaves(unbroken[0]), tolerance=2e-3)


def test_a_non_finite_loss_leaves_the_last_checkpoint(tmp_path, unbroken):
    toy_gan.train(tmp_path, steps=30)
    with pytest.raises(UserError, match=r"not finite at step 33.*step 32 is intact"):
        toy_gan.train(
            tmp_path,
            checkpoint_seconds=0.0,
            spoil=lambda step, batch: batch * np.float32("nan") if step == 32 else batch,
        )
    assert saved_steps(tmp_path) == [31, 32]
    assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, unbroken, monkeypatch):
    async def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    toy_gan.train(tmp_path, steps=30)
    with monkeypatch.context() as patch:
        patch.setattr(ocp.StandardCheckpointHandler, "async_save", full)
        with pytest.raises(UserError, match="No space left"):
            toy_gan.train(tmp_path)
    assert saved_steps(tmp_path) == [30]
    assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)


def test_a_checkpoint_of_another_shape_is_refused(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    checkpoints.save(1, {"w": np.zeros(3)})
    with pytest.raises(UserError, match="cannot read"):
        checkpoints.restore({"w": np.zeros(4)})


def test_previews_reach_the_log_and_tensorboard(tmp_path):
    def preview(state):
        return Preview(
            {"hum": np.zeros(80)}, {"shift": float(state["params"]["generator"]["shift"])}, 8000
        )

    toy_gan.train(tmp_path, preview=preview)
    assert [row["step"] for row in journal.read_rows(tmp_path) if "shift" in row] == [100, 200, 300]
    (events,) = (tmp_path / "tensorboard").iterdir()
    assert events.read_bytes().count(b"RIFF") == 3


@pytest.mark.parametrize(("batch_size", "used"), [(1, 1), (6, 3), (7, 1), (8, 4)])
def test_a_batch_is_split_over_the_devices_that_divide_it(batch_size, used):
    assert len(devices.choose_devices(batch_size)) == used
    assert ("multiple of 4" in devices.describe_devices(batch_size)) == (used < 4)


def test_a_step_is_queued_before_the_last_one_s_measurements_are_read(tmp_path, monkeypatch):
    started, read = [], {}
    monkeypatch.setattr(Store, "log", lambda _, step, *__: read.update({step: len(started)}))
    toy_gan.train(tmp_path, steps=30, why_to_stop=lambda _, step: step and started.append(step))
    # `started` grows after the reading, so at 10 entries the eleventh step is on the devices.
    assert read[10] == 10 and list(read) == [10, 20, 30]


def test_early_stopping_reads_the_state_only_when_patience_may_have_run_out():
    stopping = EarlyStopping(patience=10)
    assert not stopping.why_to_stop({}, 9)
    assert not stopping.why_to_stop({"best_step": 8}, 10)
    assert not stopping.why_to_stop({}, 17)
    assert "step 8" in stopping.why_to_stop({"best_step": 8}, 18)


@pytest.mark.parametrize(
    ("platforms", "plugin", "tuned"),
    [(None, None, True), (None, "libtpu", False), ("cpu", "libtpu", True), ("cuda", None, False)],
)
def test_the_allocator_is_tuned_for_the_cpu_alone(monkeypatch, platforms, plugin, tuned):
    monkeypatch.setattr(jax, "config", mock.Mock(values={"jax_platforms": platforms}))
    monkeypatch.setattr(process.platform, "libc_ver", lambda: ("glibc", ""))
    with (
        mock.patch("importlib.util.find_spec", lambda name: name == plugin),
        mock.patch("ctypes.CDLL") as library,
    ):
        process.keep_freed_memory(large=False)
    assert library.called == tuned


@pytest.mark.parametrize("torn", [b'{"step": 2', b"\0\0\xff\xfe", b"17", b""])
def test_a_torn_line_in_the_middle_of_the_log_costs_that_line_alone(tmp_path, unbroken, torn):
    toy_gan.train(tmp_path, steps=50)
    lines = (tmp_path / "metrics.jsonl").read_bytes().split(b"\n")
    (tmp_path / "metrics.jsonl").write_bytes(b"\n".join([lines[0], torn, *lines[2:]]))
    toy_gan.train(tmp_path)
    assert journal.read_rows(tmp_path) == unbroken[1][:1] + unbroken[1][2:]


def test_a_flipped_bit_sends_the_run_back_to_the_checkpoint_before(tmp_path, unbroken, capsys):
    for steps in (30, 50):
        toy_gan.train(tmp_path, steps=steps)
    flip_bit(max((tmp_path / "checkpoints/50").rglob("d/*"), key=lambda x: x.stat().st_size))
    with pytest.warns(AudioWarning, match="50 is damaged.*checksum"):
        assert_trees_close(toy_gan.train(tmp_path), unbroken[0], tolerance=0)
    assert "Resuming from step 30" in capsys.readouterr().out
