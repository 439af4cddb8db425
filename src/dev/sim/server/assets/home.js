// The home page: the list of sites, kept up to date by asking the simulator twice a second.
import { showActivity } from "./activity.js";
import { byId, control, fromTemplate, handler, setBadge, showResult } from "./control.js";
import { announce, dashboardUrl, showTools } from "./tools.js";

const POLL_MS = 500;

/** The JSON that is on show. Redrawing only on a change keeps selected text and the focus. */
const shown = { state: "", activity: "" };
let latestRefresh = 0;

async function refresh() {
  const thisRefresh = ++latestRefresh;
  try {
    const [state, activity] = await Promise.all([control("state"), control("activity")]);
    if (thisRefresh !== latestRefresh) return;
    if (hasChanged("state", state)) showState(state);
    if (hasChanged("activity", activity)) showActivity(activity, state.sites);
  } catch {
    shown.state = "";
    showNotice("The simulator does not answer. This page carries on when wixgate runs again.");
  }
}

function hasChanged(name, value) {
  const previous = shown[name];
  shown[name] = JSON.stringify(value);
  return shown[name] !== previous;
}

function showNotice(text) {
  byId("notice").textContent = text;
  byId("notice").hidden = !text;
}

function showState(state) {
  const chosen = state.sites.find((site) => site.instance_id === sessionStorage.site) ?? state.sites.at(-1);
  showNotice(state.notice);
  showTools(state, chosen);
  byId("sites").replaceChildren(...state.sites.map((site) => siteRow(state, site, site === chosen)));
  byId("own-site").hidden = !state.install_url;
  byId("own-site").href = state.install_url ?? "";
  byId("outage-badge").hidden = !state.outage;
  byId("outage").textContent = state.outage ? "End the outage" : "Start an outage";
  byId("outage").onclick = handler(() => control("outage", { on: !state.outage }));
}

function choose(instance_id) {
  sessionStorage.site = instance_id;
  shown.state = "";
}

function siteRow(state, site, isChosen) {
  const { instance_id } = site;
  const row = fromTemplate("site");
  const part = (selector) => row.querySelector(selector);
  row.dataset.instance = instance_id;
  part("b").textContent = site.name;
  part("code").textContent = instance_id;
  setBadge(part(".status"), ...statusOf(state, site));
  part(".plan").textContent = site.plan;
  part(".plan").hidden = !site.plan;
  part("input").checked = isChosen;
  part("input").onchange = handler(() => choose(instance_id));

  part(site.installed ? ".absent" : ".installed").remove();
  (site.installed ? addInstalledActions : addInstallActions)(part, state, site);
  for (const action of row.querySelectorAll(state.flow === "legacy" ? ".oauth" : ".legacy")) action.remove();
  return row;
}

function statusOf(state, site) {
  if (!site.installed) return ["Not installed"];
  // Wix shows a setup status only for an app that has ever reported the end of a setup.
  return site.finished || !state.reports_setup ? ["Installed", "good"] : ["Setup incomplete", "warn"];
}

function addInstalledActions(part, state, site) {
  const [{ instance_id }, appId] = [site, state.app_id];
  part(".dashboard").href = dashboardUrl(state, site);
  part(".clone").onclick = handler(async () => {
    const copy = await control("clone-site", { instance_id });
    choose(copy.instance_id);
    await announce(copy.instance_id, "AppInstalled", { appId, originInstanceId: instance_id });
  });
  part(".uninstall").onclick = handler(async () => {
    await control("uninstall", { instance_id });
    await announce(instance_id, "AppRemoved", { appId });
  });
}

function addInstallActions(part, state, { instance_id }) {
  const market = `/market/${encodeURIComponent(instance_id)}`;
  part(".pop-up").href = market;
  part(".pop-up").onclick = openPopUp;
  part(".framed").href = `${market}/framed`;
  part(".install").onclick = handler(async () => {
    const { url } = await control("run-install", { instance_id });
    // An install that does not end at Wix ends at the app's own sign-up page.
    if (new URL(url).port !== location.port) location.assign(url);
    else showResult({ badge: "Installed", tone: "good", summary: "The install ran through the gateway." });
  });
  part(".market").onclick = handler(async () => {
    await control("install", { instance_id, refresh_token: false });
    await announce(instance_id, "AppInstalled", { appId: state.app_id });
  });
}

function openPopUp(event) {
  event.preventDefault();
  window.open(event.currentTarget.href, "installer", "popup,width=640,height=680");
}

byId("own-site").onclick = openPopUp;
byId("new-site").onclick = handler(async () => choose((await control("new-site")).instance_id));
addEventListener("changed", refresh);
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
