// The two lists of recent requests.
import { byId, fromTemplate, setBadge, toneOf } from "./control.js";

export function showActivity({ requests, wix_calls }, sites) {
  const names = new Map(sites.map((site) => [site.instance_id, site.name]));
  byId("requests").replaceChildren(...requests.map((entry) => row(entry, names)));
  byId("wix-calls").replaceChildren(...wix_calls.map((entry) => row(entry, names)));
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
