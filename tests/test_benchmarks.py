"""What `python -m benchmarks` prints."""

import pytest

from benchmarks import sound_model
from benchmarks.__main__ import main


@pytest.mark.parametrize(
    ("flags", "printed"),
    [([], "realtime: 2.5\n"), (["--json"], '{"ratios": {"realtime": 2.5}}\n')],
)
def test_the_ratios_are_printed(flags, printed, monkeypatch, capsys):
    monkeypatch.setattr(sound_model, "run_sound_model", lambda: {"ratios": {"realtime": 2.5}})
    monkeypatch.setattr("sys.argv", ["benchmarks", "sound_model", *flags])
    monkeypatch.setattr("benchmarks.__main__.keep_freed_memory", lambda large: None)
    main()
    assert capsys.readouterr().out == printed
