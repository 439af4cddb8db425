// The tabs that act on the chosen site: open a page, send a webhook or a plugin call, change the plan, get a token.
import { byId, control } from "./control.js";
import { dismissResult, handler } from "./results.js";
import { describeAnswer, sendWebhook } from "./webhooks.js";

let app, site;

/** A starting point for the data of each suggested event. */
const SAMPLE_EVENTS = {
  "wix.contacts.v4.contact_created": () => {
    const entityId = crypto.randomUUID();
    const createdEvent = { entity: { id: entityId } };
    return { id: crypto.randomUUID(), entityFqdn: "wix.contacts.v4.contact", slug: "created", entityId, createdEvent };
  },
  AppInstalled: () => ({ appId: app.app_id }),
  AppRemoved: () => ({ appId: app.app_id }),
  PaidPlanPurchased: () => planEvent("premium"),
  PaidPlanChanged: () => ({ ...planEvent("premium"), previousVendorProductId: "basic" }),
  PaidPlanAutoRenewalCancelled: () => planEvent("premium"),
  PlanReactivated: () => planEvent("premium"),
  PlanConvertedToPaid: () => planEvent("premium"),
  PlanTransferred: () => planEvent("premium"),
};

const planEvent = (plan) => ({ operationTimeStamp: new Date().toISOString(), vendorProductId: plan, cycle: "MONTHLY" });
const fields = (form) => byId(form).elements;

/** Points the tools at a site. Nothing that the developer has typed is overwritten. */
export function showTools(state, chosen) {
  const isFirst = !app;
  const otherSite = chosen?.instance_id !== site?.instance_id;
  app = state;
  site = chosen;
  byId("tools").hidden = !site;
  suggest("page", app.routes.pages, app.dashboard_path);
  suggest("webhook", app.routes.webhooks, "");
  suggest("plugin", app.routes.plugins);
  if (isFirst) {
    fields("webhook").event_type.value = Object.keys(SAMPLE_EVENTS)[0];
    fillSampleEvent();
  }
  if (!site) return;
  byId("chosen").textContent = site.name;
  byId("page").action = dashboardUrl(app, site);
  byId("upgrade").href =
    `/apps/upgrade/${encodeURIComponent(app.app_id)}?appInstanceId=${encodeURIComponent(site.instance_id)}`;
  byId("plan").querySelector("button").disabled = !site.installed;
  byId("upgrade").hidden = !site.installed;
  byId("plan-needs-app").hidden = site.installed;
  if (otherSite && site.plan) fields("plan").plan.value = site.plan;
}

export const dashboardUrl = ({ app_id }, { instance_id }) =>
  `/my-account/app/${encodeURIComponent(app_id)}/${encodeURIComponent(instance_id)}`;

/** Sends a webhook that Wix would send by itself, if the app takes it. */
export async function announce(instance_id, event_type, data) {
  const { paths } = await control("webhook-paths", { event_type });
  if (paths.length > 0) return sendWebhook({ instance_id, event_type, data });
  return { badge: "Done", summary: `The config has no webhook route for ${event_type}, so it was not sent.` };
}

function suggest(form, paths, first = paths[0]) {
  byId(`${form}-paths`).replaceChildren(...paths.map((path) => new Option(path)));
  fields(form).path.defaultValue = first ?? "";
}

function fillSampleEvent() {
  const { event_type, body } = fields("webhook");
  if (Object.hasOwn(SAMPLE_EVENTS, event_type.value)) {
    // The default value shows only until the developer edits the text.
    body.defaultValue = JSON.stringify(SAMPLE_EVENTS[event_type.value](), null, 2);
  }
}

function parsedBody(form) {
  try {
    return JSON.parse(fields(form).body.value);
  } catch (error) {
    throw new Error(`The body is not valid JSON: ${error.message}`, { cause: error });
  }
}

byId("webhook").onsubmit = handler(async () => {
  const { event_type, path } = fields("webhook");
  const data = parsedBody("webhook");
  const result = await sendWebhook({ instance_id: site.instance_id, event_type: event_type.value, path: path.value || undefined, data });
  // The next sample gets a new id, or the gateway's queue would drop it as a duplicate.
  fillSampleEvent();
  return result;
});

byId("plugin").onsubmit = handler(async () => {
  const [request, extension_type] = [parsedBody("plugin"), fields("plugin").extension_type.value];
  const call = { path: fields("plugin").path.value, request };
  const answer = await (extension_type === "PAYMENT_PROVIDER"
    ? control("send-payment-call", call)
    : control("send-plugin-call", { ...call, instance_id: site.instance_id, extension_type }));
  return describeAnswer("The call", answer);
});

byId("plan").onsubmit = handler(async () => {
  const { instance_id } = site;
  const { step, plan } = fields("plan");
  const { event } = await control("change-plan", { instance_id, action: step.value, plan: plan.value });
  if (event) return announce(instance_id, event.event_type, event.data);
  return { badge: "Done", summary: "The site has the free plan. Wix sends no event for that." };
});

byId("token").onsubmit = handler(async () => {
  const subject = fields("token").subject.value;
  const { token } = await control("frontend-token", { instance_id: site.instance_id, subject });
  const summary = site.installed ? "It lasts four hours." : "It works only while the app is installed.";
  return { badge: "Token", tone: "good", summary, details: token };
});

const tabs = [...document.querySelectorAll("[role=tab]")];
function selectTab(chosen) {
  for (const tab of tabs) {
    tab.setAttribute("aria-selected", tab === chosen);
    byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
  }
  dismissResult();
}
for (const tab of tabs) tab.onclick = () => selectTab(tab);
selectTab(tabs[0]);

byId("event-types").replaceChildren(...Object.keys(SAMPLE_EVENTS).map((name) => new Option(name)));
fields("webhook").event_type.oninput = fillSampleEvent;
