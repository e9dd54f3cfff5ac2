"""Finding and restoring clipped peaks and dropouts."""

import jax
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.analysis import restoration
from neurosynth_jax.analysis.damage import find_damage
from tests.helpers import snr_db, tone, vowel, write

pytestmark = pytest.mark.xdist_group("sounds")


def test_repair_restores_each_channel_and_changes_no_other_sample(neurosynth, tmp_path):
    clean = np.stack([vowel(rate=22_050, harmonics=6)] * 3, axis=1)
    broken, level = clean.copy(), abs(clean).max() / 2
    broken[:, 0] = clean[:, 0].clip(-level, level)
    broken[10_000:10_100, 1] = 0
    broken = soundfile.read(write(tmp_path / "in.wav", broken, 22_050))[0]
    status, out, _ = neurosynth(
        "resynth", "sounds", tmp_path / "in.wav", tmp_path / "out.wav", "--repair"
    )
    repaired, rate = soundfile.read(tmp_path / "out.wav")
    assert (status, rate) == (0, 22_050) and "100 dropped" in out
    intact = abs(broken - clean) < 1e-4
    intact[:, 0] &= abs(broken[:, 0]) < level - 1e-4
    intact[10_000:10_100, 1] = False
    np.testing.assert_array_equal(repaired[intact], broken[intact])
    for channel in (0, 1):
        before, after = (snr_db(clean[:, 0], x[:, channel]) for x in (broken, repaired))
        assert after > before + 6


@pytest.mark.parametrize(
    ("model", "flag", "cause"), [("sounds", "--reverb", "--reverb"), ("flute", "--mix=0", "sounds")]
)
def test_a_repair_that_cannot_be_done_is_refused(model, flag, cause, neurosynth, tmp_path):
    source = write(tmp_path / "in.wav", tone(220))
    status, _, err = neurosynth("resynth", model, source, tmp_path / "out.wav", "--repair", flag)
    assert status == 2 and cause in err and not (tmp_path / "out.wav").exists()


@given(st.floats(30, 3000), st.floats(0.01, 1), st.floats(0.2, 0.8))
def test_damage_is_found_in_clipped_tones_and_not_in_whole_ones(hz, amplitude, share):
    audio = np.round(32_767 * tone(hz + 0.37, rate=44_100, amplitude=amplitude)) / 32_767
    audio = np.hstack([audio[:20_000], np.zeros(9000), audio[20_000:]])  # A rest is no dropout.
    assert not np.any(find_damage(audio, sample_rate=44_100))
    level = share * amplitude
    clipped = find_damage(audio.clip(-level, level), sample_rate=44_100).clipped
    assert clipped[abs(audio) >= level].all() and not clipped[abs(audio) < 0.999 * level].any()


def test_repair_holds_across_blocks_and_at_any_level():
    clean = np.tile(vowel(rate=6000, harmonics=6), 3)  # A block has 2.7 s at this rate.
    broken = clean.clip(-0.15, 0.15)
    loud, quiet = (ns.repair(gain * broken, sample_rate=6000) / gain for gain in (1, 2.0**-12))
    assert snr_db(loud, quiet) > 80 and (abs(loud) >= abs(broken) - 1e-6).all()
    alone = snr_db(clean[:6000], ns.repair(broken[:6000], sample_rate=6000))
    assert alone > snr_db(clean, broken) + 3
    for second in np.split(np.arange(len(clean)), 3):
        assert snr_db(clean[second], loud[second]) == pytest.approx(alone, abs=1)


def test_the_blender_s_weights_are_used():
    broken = vowel(0.5, rate=6000, harmonics=6).clip(-0.15, 0.15)
    given = broken, find_damage(broken, sample_rate=6000)
    blank = jax.tree.map(np.zeros_like, restoration.shipped_weights())
    blend, mean = (restoration.restore(*given, sample_rate=6000, weights=x) for x in (None, blank))
    assert 10 < snr_db(mean, blend) < 80
