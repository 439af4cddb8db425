// An app that still asks Wix for its own tokens: own-tokens.js INSTANCE-ID REFRESH-TOKEN.
import { AppStrategy, createClient } from "@wix/sdk";
import axios from "axios";

const [instanceId, refreshToken] = process.argv.slice(2);
const { WIX_APP_ID: appId, WIX_APP_SECRET: appSecret } = process.env;
const INSTANCE = "https://www.wixapis.com/apps/v1/instance";

for (const grant of [{ instanceId }, { refreshToken }]) {
  const reply = await createClient({ auth: AppStrategy({ appId, appSecret, ...grant }) }).fetchWithAuth(INSTANCE);
  console.log((await reply.json()).instance.instanceId);
}
// The addresses that older apps use.
const grant = { grant_type: "refresh_token", client_id: appId, client_secret: appSecret, refresh_token: refreshToken };
const { data } = await axios.post("https://www.wix.com/oauth/access", grant);
const headers = { Authorization: data.access_token };
console.log((await axios.get("https://dev.wix.com/api/v1/instance", { headers })).data.instance.instanceId);
