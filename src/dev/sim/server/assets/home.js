// The home page: the list of sites, kept up to date by asking the simulator twice a second.
import { showActivity } from "./activity.js";
import { byId, control, fromTemplate, setBadge } from "./control.js";
import { dismissUnreachable, handler, run, showResultOf } from "./results.js";
import { announce, dashboardUrl, showTools } from "./tools.js";
import { showHeld } from "./webhooks.js";

const POLL_MS = 500;

/** The JSON that is on show. Redrawing only on a change keeps selected text and the focus. */
const shown = { state: "", activity: "" };
let latestRefresh = Promise.resolve();
/** Each site's row, by instance id. A row is changed in place, so that it keeps the focus. */
const rows = new Map();

/** Resolves once the page shows a state that was asked for now or later. Only the latest answer is shown. */
function refresh() {
  const thisRefresh = Promise.all([control("state"), control("activity")])
    .then(([state, activity]) => {
      if (thisRefresh !== latestRefresh) return latestRefresh;
      dismissUnreachable();
      if (hasChanged("state", state)) showState(state);
      if (hasChanged("activity", activity)) showActivity(activity, state.sites);
    })
    .catch((error) => {
      shown.state = "";
      showNotice(error.message);
    });
  latestRefresh = thisRefresh;
  return thisRefresh;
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
  sessionStorage.site = chosen?.instance_id ?? "";
  showNotice(state.notice);
  showTools(state, chosen);
  showResultOf(sessionStorage.site);
  showSites(state, chosen);
  showHeld(state);
  byId("own-site").hidden = !state.install_url;
  byId("own-site").href = state.install_url ?? "";
  byId("outage-badge").hidden = !state.outage;
  byId("outage").textContent = state.outage ? "End the outage" : "Start an outage";
  byId("outage").onclick = () => control("outage", { on: !state.outage }).then(refresh, refresh);
}

/** Chooses a site that the page may not know of yet. */
function choose(instance_id) {
  sessionStorage.site = instance_id;
  shown.state = "";
  return refresh();
}

function showSites(state, chosen) {
  for (const [id, row] of rows) {
    if (state.sites.some((site) => site.instance_id === id)) continue;
    rows.delete(id);
    row.remove();
  }
  for (const site of state.sites) {
    if (!rows.has(site.instance_id)) rows.set(site.instance_id, byId("sites").appendChild(fromTemplate("site")));
    fillRow(rows.get(site.instance_id), state, site, site === chosen);
  }
}

function fillRow(row, state, site, isChosen) {
  const { instance_id } = site;
  const part = (selector) => row.querySelector(selector);
  row.dataset.instance = instance_id;
  part("b").textContent = site.name;
  part("code").textContent = instance_id;
  setBadge(part(".status"), ...statusOf(state, site));
  part(".plan").textContent = site.plan;
  part(".plan").hidden = !site.plan;
  part("input").checked = isChosen;
  part("input").onchange = () => {
    sessionStorage.site = instance_id;
    showState(state);
  };

  for (const action of row.querySelectorAll(".actions > *")) {
    action.hidden = action.matches(`${site.installed ? ".absent" : ".installed"}, ${state.flow === "legacy" ? ".oauth" : ".legacy"}`);
  }
  if (isHalfInstalled(state, site)) part(".install").hidden = false;
  addInstalledActions(part, state, site);
  addInstallActions(part, state, site);
  part(".delete").onclick = handler(() => deleteSite(state, site));
}

/** The owner has agreed, but the gateway has not exchanged the code. A copy of a site never has a refresh token. */
function isHalfInstalled(state, site) {
  return state.flow === "legacy" && site.installed && !site.finished && !site.has_refresh_token && !site.cloned_from;
}

function statusOf(state, site) {
  if (!site.installed) return ["Not installed"];
  if (site.finished) return ["Installed", "good"];
  if (isHalfInstalled(state, site)) return ["Install unfinished", "warn"];
  // Wix shows a setup status only for an app that has ever reported the end of a setup.
  return state.reports_setup || state.routes.sign_up ? ["Setup incomplete", "warn"] : ["Installed", "good"];
}

function addInstalledActions(part, state, site) {
  const { instance_id } = site;
  part(".dashboard").href = dashboardUrl(state, site);
  part(".clone").onclick = handler(async () => {
    const copy = (await control("clone-site", { instance_id })).instance_id;
    await choose(copy);
    run(copy, () => announce(copy, "AppInstalled", { appId: state.app_id, originInstanceId: instance_id }));
  });
  part(".uninstall").onclick = handler(() => uninstall(state, site));
}

async function uninstall(state, { instance_id }) {
  await control("uninstall", { instance_id });
  return announce(instance_id, "AppRemoved", { appId: state.app_id });
}

/** The site has no row afterwards, so the app's answer names it and is shown under the next one. */
async function deleteSite(state, site) {
  const answer = site.installed && (await uninstall(state, site));
  await control("delete-site", { instance_id: site.instance_id });
  await refresh();
  if (answer) run(sessionStorage.site, async () => ({ ...answer, summary: `${site.name} was deleted. ${answer.summary}` }));
}

function addInstallActions(part, state, { instance_id }) {
  const market = `/market/${encodeURIComponent(instance_id)}`;
  const announceInstall = () => announce(instance_id, "AppInstalled", { appId: state.app_id });
  part(".pop-up").href = market;
  part(".pop-up").onclick = openPopUp;
  part(".framed").href = `${market}/framed`;
  const install = async () => {
    const { url } = await control("run-install", { instance_id, webhook: false });
    const answer = await announceInstall();
    const result = { ...answer, summary: `The install ran through the gateway. ${answer.summary}` };
    if (!state.routes.sign_up) return result;
    const next = { label: "Go on to the sign-up page", run: () => location.assign(url) };
    // An answer that needs attention stays on show.
    if (!["warn", "bad"].includes(answer.tone) && sessionStorage.site === instance_id) next.run();
    return { ...result, next };
  };
  part(".install").onclick = handler(install, { retry: true });
  part(".market").onclick = handler(async () => {
    await control("install", { instance_id, refresh_token: false });
    return announceInstall();
  });
}

/** The first click of a double click may have put another button under the pointer. */
function ignoreSecondClick(event) {
  if (event.detail < 2 || !event.target.closest(".actions")) return;
  event.preventDefault();
  event.stopPropagation();
}

function openPopUp(event) {
  event.preventDefault();
  window.open(event.currentTarget.href, "installer", "popup,width=640,height=680");
}

byId("sites").addEventListener("click", ignoreSecondClick, { capture: true });
byId("own-site").onclick = openPopUp;
byId("new-site").onclick = handler(async () => choose((await control("new-site")).instance_id));
addEventListener("changed", refresh);
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
