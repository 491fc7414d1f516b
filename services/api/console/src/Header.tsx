import { Button, Menu, useComputedColorScheme, useMantineColorScheme } from "@mantine/core";
import type { ReactNode } from "react";
import { useDesktop } from "./alarm/desktop";
import { startSiren } from "./alarm/siren";
import { useIncidents } from "./incidents/store";
import { linkTo, useRoute } from "./route";
import { useClock } from "./server/clock";
import { useName } from "./server/names";
import { useHealth } from "./server/status";
import { askForActor } from "./session/Actor";
import { signOut, useSession } from "./session/session";
import { timeOfDay } from "./words";

function Connection(): ReactNode {
  const hasFailed = useIncidents(({ failure }) => Boolean(failure));
  const state = useHealth(({ isKnown, lost, down }) => {
    if (!isKnown) return "Connecting";
    return lost ? "✕ No contact" : down.length > 0 || hasFailed ? "⚠ Fault" : "✓ Live";
  });
  return (
    <span className="tag connection" data-tone={state === "✓ Live" ? "well" : "short"}>
      {state}
    </span>
  );
}

function Clock(): ReactNode {
  return <time title="The server's time">{useClock(({ now }) => timeOfDay(now, now))}</time>;
}

function OwnMenu(): ReactNode {
  const { session, actor } = useSession();
  const name = useName(actor) || session?.name;
  const [{ setColorScheme }, isDark] = [useMantineColorScheme(), useComputedColorScheme() === "dark"];
  const isDenied = useDesktop(({ permission }) => permission === "denied");
  return (
    <Menu position="bottom-end">
      <Menu.Target>
        <Button size="xs" variant="default" maw="12rem">
          {name} ▾
        </Button>
      </Menu.Target>
      <Menu.Dropdown>
        {session?.may_dispatch && !session.user && (
          <Menu.Item onClick={() => askForActor()}>Say who you are…</Menu.Item>
        )}
        <Menu.Item onClick={() => setTimeout(startSiren(), 1500)}>Try the alarm's sound</Menu.Item>
        {isDenied && <Menu.Item disabled>The browser blocks desktop notifications</Menu.Item>}
        <Menu.Item onClick={() => setColorScheme(isDark ? "light" : "dark")}>
          {isDark ? "Light" : "Dark"} mode
        </Menu.Item>
        <Menu.Item component="a" href="console/licences.txt" target="_blank">
          Licences
        </Menu.Item>
        <Menu.Item onClick={signOut}>Sign out</Menu.Item>
      </Menu.Dropdown>
    </Menu>
  );
}

export function Header({ pages }: { pages: [string, string][] }): ReactNode {
  const current = useRoute(({ page }) => page);
  return (
    <section className="top" aria-label="Tocsin">
      <h1>
        <img src="console/icon.svg" alt="" width={24} height={24} />
        Tocsin
      </h1>
      <nav aria-label="Pages">
        {pages.map(([page, title]) => (
          <a key={page} href={linkTo(page)} aria-current={page === current ? "page" : undefined}>
            {title}
          </a>
        ))}
      </nav>
      <Connection />
      <Clock />
      <OwnMenu />
    </section>
  );
}
