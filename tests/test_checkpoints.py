"""What a failed save leaves behind."""

import asyncio
import gc

import pytest
from orbax.checkpoint import CheckpointManager

from neurosynth_jax.errors import UserError
from neurosynth_jax.training.checkpoints import Checkpoints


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
