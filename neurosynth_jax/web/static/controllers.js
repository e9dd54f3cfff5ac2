// What a MIDI device's bends, controllers and MPE zones do to its notes, as in `neurosynth play`.

const [MODULATION, BREATH, VOLUME, EXPRESSION, DATA, DATA_FINE, RESET] = [1, 2, 7, 11, 6, 38, 121];
/** @type {Record<number, number>} */
const PLAIN = { [MODULATION]: 0, [BREATH]: 127, [VOLUME]: 100, [EXPRESSION]: 127 };
const MEMBER_BEND_SEMITONES = 48;
const FULL_PRESSURE_DB = 12;
const FULL_VIBRATO_SEMITONES = 0.5;

class Channel {
  /** @type {Channel | null} Of the zone that it is a member of. */
  master = null;
  bendRange = 2;
  bend = 0;
  pressure = 0;
  levels = { ...PLAIN };
  hasBreath = false;
  /** @type {Record<number, number>} */
  parameter = {};

  /** @returns {Expression} */
  get expression() {
    const share = (/** @type {number} */ control) => this.levels[control] / (PLAIN[control] || 127);
    const master = this.master?.expression ?? { bend: 0, gain: 1, vibrato: 0 };
    const pressed = 10 ** ((FULL_PRESSURE_DB / 20) * (this.pressure / 127));
    return {
      bend: master.bend + this.bend,
      gain: master.gain * pressed * (share(VOLUME) * share(EXPRESSION) * share(BREATH)) ** 2,
      vibrato: master.vibrato + FULL_VIBRATO_SEMITONES * share(MODULATION),
    };
  }
}

export class Controllers {
  channels = Array.from({ length: 16 }, () => new Channel());

  /** @param {number} status @param {number} first @param {number} second */
  take(status, first, second) {
    const [kind, channel] = [status >> 4, this.channels[status & 15]];
    if (kind === 0xe) channel.bend = channel.bendRange * ((second * 128 + first) / 8192 - 1);
    else if (kind === 0xd && channel.master) channel.pressure = first;
    else if (kind === 0xb && first === RESET) {
      Object.assign(channel, { levels: { ...PLAIN, [VOLUME]: channel.levels[VOLUME] }, bend: 0, pressure: 0 });
    } else if (kind === 0xb && first in PLAIN) {
      // Many devices set breath to 0 along with every other controller, and never use it.
      channel.hasBreath ||= first === BREATH && second > 0;
      if (first !== BREATH || channel.hasBreath) channel.levels[first] = second;
    } else if (kind === 0xb) this.#setParameter(status & 15, first, second);
  }

  /** @param {number} number @param {number} control @param {number} value */
  #setParameter(number, control, value) {
    const channel = this.channels[number];
    const registered = channel.parameter[101] === 0 ? channel.parameter[100] : undefined;
    if (control >= 98 && control <= 101) channel.parameter = control >= 100 ? { ...channel.parameter, [control]: value } : {};
    else if (registered === 0 && (control === DATA || control === DATA_FINE)) {
      const bendRange = control === DATA ? value : Math.floor(channel.bendRange) + value / 100;
      for (const other of this.channels) {
        if (other === channel || (other.master && other.master === channel.master)) other.bendRange = bendRange;
      }
    } else if (registered === 6 && control === DATA && number % 15 === 0) {
      this.channels.forEach((other, index) => {
        const isMember = other !== channel && Math.abs(index - number) <= value;
        if (isMember) Object.assign(other, { master: channel, bendRange: MEMBER_BEND_SEMITONES });
        else if (other === channel || other.master === channel) Object.assign(other, { master: null, bendRange: 2 });
      });
    }
  }
}
