// A worker that keeps time. Browsers slow the timers of a hidden page to one a minute, and spare those of workers.

self.onmessage = ({ data: [id, milliseconds] }: MessageEvent<[number, number]>) => {
  setTimeout(() => postMessage(id), milliseconds);
};
