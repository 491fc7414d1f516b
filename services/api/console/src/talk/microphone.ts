// An audio worklet that passes the microphone on, 20 ms of 16-bit samples at a time.

declare const sampleRate: number;
declare class AudioWorkletProcessor {
  readonly port: MessagePort;
}
declare function registerProcessor(name: string, processor: typeof AudioWorkletProcessor): void;

class Microphone extends AudioWorkletProcessor {
  private readonly frame = new Int16Array(sampleRate / 50);
  private filled = 0;

  process([[channel = new Float32Array()] = []]: Float32Array[][]): boolean {
    for (const sample of channel) {
      this.frame[this.filled] = 32767 * Math.max(-1, Math.min(1, sample));
      this.filled = (this.filled + 1) % this.frame.length;
      if (this.filled === 0) this.port.postMessage(this.frame);
    }
    return true;
  }
}

registerProcessor("microphone", Microphone);

export {};
