// The page's one audio context, which the alarm and the calls share.

import { create } from "zustand";

export const RATE = 48_000;
export const audio = new AudioContext({ sampleRate: RATE });

/** A browser keeps a page silent until someone has clicked on it or pressed a key. */
export const useSound = create(() => ({ isBlocked: audio.state !== "running" }));
audio.onstatechange = () => useSound.setState({ isBlocked: audio.state !== "running" });

for (const type of ["click", "keydown"]) addEventListener(type, () => void audio.resume(), { capture: true });

/** Tells a dispatcher who is looking elsewhere that something is wrong. */
export function buzz(): void {
  const tone = new OscillatorNode(audio, { frequency: 300 });
  tone.connect(new GainNode(audio, { gain: 0.3 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.4);
}
