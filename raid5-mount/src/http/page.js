"use strict";
const EVERY_MS = 2000;
const PATIENCE_MS = 5000;
const stale = document.getElementById("stale");
let answered = new Date();

function showLocalTimes() {
  for (const time of document.querySelectorAll("time")) {
    time.dateTime = time.textContent;
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  }
}

// A page that has lost its daemon says so, and never goes on looking healthy.
async function refresh() {
  try {
    const response = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const sameState = page.getElementById("state").textContent === document.getElementById("state").textContent;
    // A command that is being copied stays in place.
    if (getSelection().isCollapsed || !sameState) {
      document.querySelector("main").replaceWith(page.querySelector("main"));
      showLocalTimes();
    }
    document.title = page.title;
    answered = new Date();
    stale.hidden = true;
  } catch {
    document.title = "no answer: raid5";
    stale.textContent = `The mount does not answer. This is how things stood at ${answered.toLocaleString()}.`;
    stale.hidden = false;
  }
  setTimeout(refresh, EVERY_MS);
}

showLocalTimes();
setTimeout(refresh, EVERY_MS);
