// The desktop's notifications.

import { create } from "zustand";
import { buzz } from "../audio";

const isOffered = typeof Notification !== "undefined" && isSecureContext;

export const useDesktop = create(() => ({ permission: isOffered ? Notification.permission : "denied" }));

export async function askForPermission(): Promise<void> {
  useDesktop.setState({ permission: await Notification.requestPermission() });
}

/** Gives the function that takes it back. */
export function notify(title: string, body: string, onClick: () => void): (() => void) | undefined {
  if (useDesktop.getState().permission !== "granted") return undefined;
  try {
    const notification = new Notification(title, { body, icon: "console/icon.svg", requireInteraction: true });
    notification.onclick = () => {
      focus();
      onClick();
    };
    return () => notification.close();
  } catch {
    // Browsers on tablets allow this only to a service worker.
    useDesktop.setState({ permission: "denied" });
    return undefined;
  }
}

/** The same with one low tone, for what is no call for help. */
export function warn(title: string, body: string, onClick = () => {}): (() => void) | undefined {
  buzz();
  return notify(title, body, onClick);
}
