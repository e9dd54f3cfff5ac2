import librosa
import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.analysis.melody import read_melody
from tests.helpers import MELODY, notes_heard, tone, with_chords

CHORDS = {
    "thirds": ([69], [71], -6),
    "fifths": ([65], [67], 0),
    "triads": ([64, 67], [65, 69], -3),
    "octaves": ([60], [62], 0),
    "tenths": ([57], [59], 0),
    "a loud bass": ([42], [43], 6),
}


@pytest.mark.parametrize("name", ["flute_48k", "violin"])
@pytest.mark.parametrize(("third", "fourth", "level_db"), CHORDS.values(), ids=CHORDS)
def test_a_chord_gives_one_of_its_notes_and_moves_no_other(name, third, fourth, level_db):
    instrument = ns.load(name)
    audio = with_chords(third, fourth, level_db, rate=instrument.sample_rate)
    controls, _ = instrument.adapt(instrument.encode(audio), audio)
    heard = notes_heard(instrument.render(controls), instrument.sample_rate)
    assert heard[:2] + heard[4:] == MELODY[:2] + MELODY[4:]
    assert heard[2] in (MELODY[2], *third, None) and heard[3] in (MELODY[3], *fourth, None)


def test_chords_alone_give_their_notes():
    audio = sum(tone(librosa.midi_to_hz(key), amplitude=0.2) for key in (60, 64, 67))
    melody = read_melody(audio, sample_rate=16_000, hop=256, tracker="yin")
    assert set(melody.pitch[melody.in_line][5:-5].round()) in ({60}, {64}, {67})


@pytest.mark.parametrize("harmonics", [range(2, 6), range(4, 20)])
def test_a_note_without_its_fundamental_is_no_chord(harmonics):
    audio = sum(tone(110 * number, amplitude=0.2 / number) for number in harmonics)
    melody = read_melody(audio, sample_rate=16_000, hop=256, tracker="swift-f0")
    np.testing.assert_allclose(melody.pitch[5:-5], 45, atol=0.1)
