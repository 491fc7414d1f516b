import type { ReactNode } from "react";
import { sentence } from "../words";

/** Says what has failed and why, if something has. */
export function Failure({ what, cause }: { what?: string; cause?: Error | string | null }): ReactNode {
  if (!cause) return null;
  const text = typeof cause === "string" ? cause : cause.message;
  return (
    <p role="alert" className="failure">
      ⚠ {sentence(what ? `${what}: ${text}` : text)}
    </p>
  );
}
