import { type KeyboardEvent, type MouseEvent, memo, type ReactNode } from "react";
import { Age, Time } from "../parts/Text";
import { goTo, linkTo } from "../route";
import type { Incident } from "../server/types";
import { listed } from "../words";
import { audienceOf, deliveryOf, handlingOf, isCurrent, KINDS, needsAlarm, originatorOf, stateOf } from "./rules";

type Props = { incident: Incident; page: string; isSelected: boolean; isTabStop: boolean };

function select(event: MouseEvent<HTMLAnchorElement>): void {
  if (event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  goTo(event.currentTarget.hash);
}

/** Tab stops at one card only. These keys reach the others. */
function moveByKey(event: KeyboardEvent<HTMLAnchorElement>): void {
  const cards = [...document.querySelectorAll<HTMLAnchorElement>("a.card")];
  const here = cards.indexOf(event.currentTarget);
  const there = { ArrowUp: here - 1, ArrowDown: here + 1, Home: 0, End: cards.length - 1 }[event.key];
  if (there === undefined) return;
  event.preventDefault();
  cards[there]?.focus();
  if (cards[there]) goTo(cards[there].hash, "replace");
}

/** A list has hundreds, so it is made of plain elements. */
export const Card = memo(function Card({ incident, page, isSelected, isTabStop }: Props): ReactNode {
  const delivery = deliveryOf(incident);
  return (
    <li>
      <a
        className="card"
        href={linkTo(page, incident.id)}
        aria-current={isSelected}
        tabIndex={isTabStop ? 0 : -1}
        data-tone={needsAlarm(incident) ? "alarm" : isCurrent(incident) ? "active" : "ended"}
        onClick={select}
        onKeyDown={moveByKey}
      >
        <span className="line">
          <strong>{originatorOf(incident)}</strong>
          <small>
            {incident.cancelled_at ? <Time at={incident.cancelled_at} /> : <Age since={incident.raised_at} />}
          </small>
        </span>
        <span>{listed(KINDS[incident.kind], audienceOf(incident))}</span>
        <small>{listed(stateOf(incident), handlingOf(incident))}</small>
        <small className={delivery.isShort ? "short" : undefined}>{delivery.text}</small>
      </a>
    </li>
  );
});
