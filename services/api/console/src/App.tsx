import type { ReactNode } from "react";
import { AlarmBar } from "./alarm/AlarmBar";
import { Notices } from "./alarm/Notices";
import { DirectoryPage } from "./directory/DirectoryPage";
import { Header } from "./Header";
import { History } from "./incidents/History";
import { IncidentsPage } from "./incidents/IncidentsPage";
import { OpenList } from "./incidents/OpenList";
import { Contained } from "./parts/Panel";
import { RaisePage } from "./raise/RaisePage";
import { ReadinessPage } from "./readiness/ReadinessPage";
import { useRoute } from "./route";
import type { Session } from "./server/types";
import { ActorDialog } from "./session/Actor";
import { SignIn } from "./session/SignIn";
import { useSession } from "./session/session";
import { TalkBar } from "./talk/TalkBar";

const PAGES: { page: string; title: string; content: ReactNode; needs?: keyof Session }[] = [
  { page: "incidents", title: "Incidents", content: <IncidentsPage list={<OpenList />} /> },
  { page: "history", title: "History", content: <IncidentsPage list={<History />} /> },
  { page: "new", title: "New alert", content: <RaisePage />, needs: "may_dispatch" },
  { page: "readiness", title: "Readiness", content: <ReadinessPage /> },
  { page: "directory", title: "Directory", content: <DirectoryPage />, needs: "may_administer" },
];

export function App(): ReactNode {
  const { phase, session } = useSession();
  const wanted = useRoute(({ page }) => page);
  if (phase === "starting") return null;
  if (phase === "out" || !session) return <SignIn />;
  const pages = PAGES.filter(({ needs }) => !needs || session[needs]);
  const { page, content } = pages.find(({ page }) => page === wanted) ?? pages[0];
  return (
    <div className="console">
      <Header pages={pages.map(({ page, title }) => [page, title])} />
      <AlarmBar />
      <Notices />
      <main>
        <Contained key={page}>{content}</Contained>
      </main>
      <TalkBar />
      <ActorDialog />
    </div>
  );
}
