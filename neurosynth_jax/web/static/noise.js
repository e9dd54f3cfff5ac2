// The noise that Python's `render` draws for a seed: JAX's Threefry-2x32, keyed by the frame.

const ROTATIONS = [13, 15, 26, 6, 17, 29, 16, 24];
const keys = new Int32Array(3);
const result = new Int32Array(2);

/** @param {number} key0 @param {number} key1 @param {number} counter */
function threefry(key0, key1, counter) {
  keys[0] = key0;
  keys[1] = key1;
  keys[2] = key0 ^ key1 ^ 0x1bd11bda;
  let a = keys[0];
  let b = (counter + keys[1]) | 0;
  for (let group = 1; group <= 5; group++) {
    for (let round = 0; round < 4; round++) {
      const by = ROTATIONS[(group % 2 ? 0 : 4) + round];
      a = (a + b) | 0;
      b = ((b << by) | (b >>> (32 - by))) ^ a;
    }
    a = (a + keys[group % 3]) | 0;
    b = (b + keys[(group + 1) % 3] + group) | 0;
  }
  result[0] = a;
  result[1] = b;
  return result;
}

/**
 * Uniform in [−1, 1), as [frames, size].
 * @param {number} seed @param {number} firstFrame @param {number} frames @param {number} size
 */
export function noise(seed, firstFrame, frames, size) {
  const values = new Float32Array(frames * size);
  for (let frame = 0; frame < frames; frame++) {
    const [key0, key1] = threefry(0, seed, firstFrame + frame);
    for (let index = 0; index < size; index++) {
      const bits = threefry(key0, key1, index);
      values[frame * size + index] = ((bits[0] ^ bits[1]) >>> 9) / 2 ** 22 - 1;
    }
  }
  return values;
}
