// The alarm's sound: two tones by turns. It loops by itself, so no timer of a hidden page can interrupt it.

import { audio, RATE } from "../audio";

const HERTZ = [960, 720, 960, 720, 0, 0];
const TONE = 0.3 * RATE;
/** A tone that starts or stops at once clicks. */
const FADE = 0.01 * RATE;

const samples = Float32Array.from({ length: HERTZ.length * TONE }, (_, at) => {
  const within = at % TONE;
  const loudness = 0.6 * Math.min(1, within / FADE, (TONE - within) / FADE);
  return loudness * Math.sin((2 * Math.PI * HERTZ[Math.floor(at / TONE)] * within) / RATE);
});
const buffer = new AudioBuffer({ length: samples.length, sampleRate: RATE });
buffer.copyToChannel(samples, 0);

/** Gives the function that stops it. */
export function startSiren(): () => void {
  const source = new AudioBufferSourceNode(audio, { buffer, loop: true });
  source.connect(audio.destination);
  source.start();
  return () => source.stop();
}
