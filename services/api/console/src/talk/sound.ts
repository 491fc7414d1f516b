// The microphone and the loudspeaker.

import { audio, RATE } from "../audio";

/** In seconds. Speech waits this long before it is played, so that an uneven network leaves no gaps. */
const CUSHION = 0.08;
/** Speech that would be played later than this is left out, so that the listener catches up. */
const MOST_BEHIND = 2;

let playedUntil = 0;

export function play(bytes: ArrayBuffer): void {
  const samples = Float32Array.from(new Int16Array(bytes), (sample) => sample / 32768);
  if (samples.length === 0 || audio.state !== "running" || playedUntil > audio.currentTime + MOST_BEHIND) return;
  if (playedUntil < audio.currentTime) playedUntil = audio.currentTime + CUSHION;
  const buffer = new AudioBuffer({ length: samples.length, sampleRate: RATE });
  buffer.copyToChannel(samples, 0);
  const source = new AudioBufferSourceNode(audio, { buffer });
  source.connect(audio.destination);
  source.start(playedUntil);
  playedUntil += buffer.duration;
}

let worklet: Promise<AudioWorkletNode> | undefined;

async function loadWorklet(): Promise<AudioWorkletNode> {
  await audio.audioWorklet.addModule("console/microphone.js").catch((error: unknown) => {
    worklet = undefined;
    throw error;
  });
  return new AudioWorkletNode(audio, "microphone", {
    numberOfOutputs: 0,
    channelCountMode: "explicit",
    channelCount: 1,
  });
}

/** Gives the function that closes it. */
export async function openMicrophone(
  onSamples: (samples: Int16Array<ArrayBuffer>) => void,
  onLost: () => void,
): Promise<() => void> {
  if (!isSecureContext) throw new Error("a browser allows it only to a page that has come over HTTPS");
  worklet ??= loadWorklet();
  const node = await worklet;
  const stream = await navigator.mediaDevices.getUserMedia({ audio: { echoCancellation: true } });
  const source = audio.createMediaStreamSource(stream);
  source.connect(node);
  node.port.onmessage = ({ data }) => onSamples(data);
  for (const track of stream.getTracks()) track.onended = onLost;
  return () => {
    source.disconnect();
    for (const track of stream.getTracks()) track.stop();
  };
}
