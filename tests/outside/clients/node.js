// Calls each URL with each of Node's ways to make a request, and prints the replies: node.js TOKEN URL...
import https from "node:https";
import { text } from "node:stream/consumers";
import axios from "axios";

const [token, ...urls] = process.argv.slice(2);
const headers = { Authorization: token };
for (const url of urls) {
  console.log(await (await fetch(url, { headers })).text());
  console.log(await text(await new Promise((resolve) => https.get(url, { headers }, resolve))));
  console.log((await axios.get(url, { headers, responseType: "text" })).data);
}
