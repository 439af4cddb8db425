// The page that stands for Wix's dashboard. It frames the app for each site, has the frames take every
// step in turn, and posts what went wrong.
const TIMEOUT_MS = 60_000;

function answerOf(frame) {
  return new Promise((resolve) => {
    const listener = ({ source, data }) => source === frame.contentWindow && (removeEventListener("message", listener), resolve(data));
    addEventListener("message", listener);
    setTimeout(resolve, TIMEOUT_MS, "no answer");
  });
}

/** Every site takes each step, unless it is written as "1:step" for one site. */
async function tour({ gateway, path, sites, steps }, { other }, report) {
  const frames = sites.map(() => document.createElement("iframe"));
  for (const written of steps[0].endsWith("load") ? steps : ["load", ...steps]) {
    const [step, only] = written.split(":").reverse();
    for (const [index, frame] of frames.entries()) {
      if (only && only !== String(index)) continue;
      const answer = answerOf(frame);
      if (step === "load") document.body.append(Object.assign(frame, { src: `${gateway}${path}${sites[index].query}` }));
      else frame.contentWindow.postMessage({ step, argument: other }, "*");
      const seen = await answer;
      report.steps += 1;
      if (seen !== sites[index].id) report.failures.push(`${gateway}${path.slice(0, 40)}, site ${index}, ${step}: ${seen}`);
      if (seen === "no answer") return frames.forEach((frame) => frame.remove());
    }
  }
  frames.forEach((frame) => frame.remove());
}

const plan = await (await fetch("plan")).json();
const { done, report } = JSON.parse(sessionStorage.progress ?? '{ "done": 0, "report": { "steps": 0, "failures": [] } }');
await tour(plan.tours[done], plan, report);
if (done + 1 === plan.tours.length) {
  await fetch("report", { method: "POST", body: JSON.stringify(report) });
} else {
  // Each tour gets a new page, because WebKit allows all of a page's frames only 100 calls of pushState in 10 seconds.
  sessionStorage.progress = JSON.stringify({ done: done + 1, report });
  location.replace(`/?tour=${done + 1}`);
}
