// The lists of recent requests.
import { byId, fromTemplate, setBadge, toneOf } from "./control.js";
import { queueBadge } from "./webhooks.js";

export function showActivity({ requests, wix_calls, queue }, sites) {
  const names = new Map(sites.map((site) => [site.instance_id, site.name]));
  byId("requests").replaceChildren(...requests.map((entry) => row(entry, names)));
  byId("wix-calls").replaceChildren(...wix_calls.map((entry) => row(entry, names)));
  byId("queue").replaceChildren(...queue.map((entry) => queueRow(entry, names)));
  byId("queue").parentElement.hidden = queue.length === 0;
}

function queueRow(entry, siteNames) {
  const item = row({ ...entry, reason: entry.body ? `${entry.reason} The app's answer: ${entry.body}` : entry.reason }, siteNames);
  setBadge(item.querySelector(".badge"), ...queueBadge(entry));
  return item;
}

function row(entry, siteNames) {
  const item = fromTemplate("entry");
  const time = new Date(entry.time).toLocaleTimeString([], { hourCycle: "h23" });
  const site = siteNames.get(entry.instance_id) ?? entry.instance_id;
  setBadge(item.querySelector(".badge"), entry.status ?? "none", toneOf(entry.status));
  item.querySelector("code").textContent = `${entry.method} ${entry.url}`;
  item.querySelector(".when").textContent = [entry.role, site, time].filter(Boolean).join(" · ");
  item.querySelector(".reason").textContent = entry.error ? `${entry.error}: ${entry.reason}` : entry.reason;
  return item;
}
