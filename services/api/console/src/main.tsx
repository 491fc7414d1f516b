import "@mantine/core/styles.css";
import "leaflet/dist/leaflet.css";
import "./style/page.css";
import "./style/incidents.css";
import "./style/map.css";

import { type CSSVariablesResolver, createTheme, MantineProvider } from "@mantine/core";
import { QueryClientProvider } from "@tanstack/react-query";
import { createRoot } from "react-dom/client";
import { App } from "./App";
import { warnWhileBlind } from "./alarm/blindness";
import { followIncidents } from "./incidents/store";
import { runClock } from "./server/clock";
import { queries } from "./server/queries";
import { watchStatus } from "./server/status";
import { startSession, useSession } from "./session/session";

const theme = createTheme({
  // The library's usual shades have too little contrast with white.
  primaryShade: 9,
  defaultRadius: "sm",
  components: {
    Modal: {
      defaultProps: { yOffset: 150, closeButtonProps: { "aria-label": "Back" }, transitionProps: { duration: 0 } },
    },
    Menu: { defaultProps: { withinPortal: false, withInitialFocusPlaceholder: false } },
  },
});

const colours: CSSVariablesResolver = () => {
  const quiet = (colour: string) => ({ "--mantine-color-dimmed": colour, "--mantine-color-placeholder": colour });
  return { variables: {}, light: quiet("#565e66"), dark: quiet("#b4b4b4") };
};

const stopWaiting = useSession.subscribe(({ phase }) => {
  if (phase !== "in") return;
  stopWaiting();
  void watchStatus();
  void warnWhileBlind();
  followIncidents();
});
void runClock();
void startSession();

createRoot(document.getElementById("root") ?? document.body).render(
  <MantineProvider theme={theme} defaultColorScheme="auto" cssVariablesResolver={colours}>
    <QueryClientProvider client={queries}>
      <App />
    </QueryClientProvider>
  </MantineProvider>,
);
