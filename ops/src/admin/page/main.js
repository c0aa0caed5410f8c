// Signing in, and asking the node how it is once a second.

import { HEALTH, VIEWS, banner } from "./views.js";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 4000;
const TOKEN = "scree-admin-token";
const PUBLIC_SENTENCES = {
  ok: "Everything is working.",
  degraded: "The cluster is serving, but something needs attention.",
  unavailable: "Some or all data cannot be served.",
};

const byId = (id) => document.getElementById(id);
let lastAnswer = null;

/** Leaves alone what has not changed, and what the reader is selecting. */
function fill(id, children) {
  const part = byId(id);
  const next = part.cloneNode();
  next.append(...children);
  const selection = getSelection();
  const isHeld = id !== "health" && !selection.isCollapsed && part.contains(selection.anchorNode);
  if (isHeld || next.isEqualNode(part)) return;
  const focused = document.activeElement.id;
  part.replaceChildren(...next.childNodes);
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

function showSignedIn(signedIn) {
  byId("details").hidden = byId("sign-out").hidden = !signedIn;
  byId("sign-in").hidden = signedIn;
}

function signOut(why) {
  sessionStorage.removeItem(TOKEN);
  for (const id of Object.keys(VIEWS)) byId(id).replaceChildren();
  byId("refusal").textContent = why;
  showSignedIn(false);
}

/** Gives the health, or nothing if the token has changed meanwhile. */
async function ask() {
  const token = sessionStorage.getItem(TOKEN);
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(token ? "overview" : "page/health", { headers, signal });
  const answer = response.ok ? await response.json() : null;
  if (token !== sessionStorage.getItem(TOKEN)) return null;
  if (token && response.status === 401) {
    signOut("That is not this node’s token.");
    return ask();
  }
  if (!response.ok) throw new Error(response.statusText);
  showSignedIn(Boolean(token));
  if (!token) {
    fill("health", banner(answer, PUBLIC_SENTENCES[answer]));
    return answer;
  }
  for (const [id, view] of Object.entries(VIEWS)) fill(id, view(answer));
  return answer.status.health;
}

async function refresh() {
  let stale = "";
  try {
    const health = await ask();
    if (health) document.title = `${HEALTH[health]} · Scree`;
    lastAnswer = new Date();
  } catch (error) {
    console.warn(error);
    document.title = "No answer · Scree";
    stale = "This node does not answer.";
    if (lastAnswer) stale += ` What follows is from ${lastAnswer.toLocaleTimeString()}.`;
  }
  if (byId("stale").textContent !== stale) byId("stale").textContent = stale;
  byId("stale").hidden = !stale;
  document.body.classList.toggle("is-stale", Boolean(stale));
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  // As pasted from the configuration, it may come in quotes.
  const token = byId("token").value.trim().replace(/^(['"])(.*)\1$/, "$2");
  byId("token").value = "";
  if (!/^[!-~]+$/.test(token)) return signOut("A token has only ASCII characters, and no spaces.");
  sessionStorage.setItem(TOKEN, token);
  byId("refusal").textContent = "";
  refresh();
};

byId("sign-out").onclick = () => {
  signOut("");
  refresh();
};

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
}
