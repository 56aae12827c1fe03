// The page works without this. It adds copying, WebLN, local times, and keeping itself up to date.
"use strict";

const POLL_MS = 3000;
const RETRY_MS = 15000;
const main = document.querySelector("main");
const served = new Map(); // each live section's HTML, as the server last wrote it

function enhance(section) {
  served.set(section.id, section.innerHTML);
  for (const time of section.querySelectorAll("time")) {
    const parts = { day: "numeric", month: "short", hour: "numeric", minute: "2-digit", timeZoneName: "short" };
    time.textContent = new Date(time.dateTime).toLocaleString("en-GB", parts);
  }
  section.querySelector("[data-copy]")?.removeAttribute("hidden");
}

// Extensions can add `webln` at any time, so this is asked again at each poll.
function offerWebln() {
  const button = document.querySelector("[data-webln]");
  if (!button || !window.webln) return;
  button.hidden = false;
  document.querySelector("a[href^='lightning:']").classList.remove("primary");
}

function say(text) {
  const said = document.getElementById("said");
  if (said) said.textContent = text;
}

async function copy(field) {
  try {
    await navigator.clipboard.writeText(field.value);
    say("Copied. Paste it into your wallet.");
  } catch {
    field.select(); // there is no clipboard API without HTTPS
    say(document.execCommand("copy") ? "Copied. Paste it into your wallet." : "Copy the selected text.");
  }
}

async function payByWebln(button, bolt11) {
  button.disabled = true;
  try {
    await window.webln.enable();
    await window.webln.sendPayment(bolt11);
    say("Sent. Waiting for it to arrive…");
  } catch (error) {
    button.disabled = false;
    say(`Your wallet did not confirm the payment: ${error?.message ?? "it gave no reason"}`);
  }
}

async function redraw() {
  const response = await fetch(location.pathname + location.search);
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const section of main.querySelectorAll("[data-live]")) {
    const html = fresh.getElementById(section.id)?.innerHTML;
    if (html === undefined) return location.replace(location.pathname); // signed out, or laid out anew
    const isBeingFilled = [...section.querySelectorAll("form input")].some(
      (field) => field.value !== field.defaultValue || field === document.activeElement,
    );
    if (html === served.get(section.id) || isBeingFilled) continue;
    section.innerHTML = html;
    enhance(section);
  }
  Object.assign(main.dataset, fresh.querySelector("main").dataset);
}

async function check() {
  const response = await fetch(`${location.pathname}/status`);
  if (response.status === 404) return location.replace(location.pathname); // the link was rotated
  const { version, now } = (await response.json()).data;
  const { renewAt } = main.dataset;
  if (version !== main.dataset.version || (renewAt && now >= Number(renewAt))) await redraw();
}

// A hidden tab asks for nothing, so one that was forgotten mints no quotes.
async function keepUp() {
  for (let pause = POLL_MS / 3; ; ) {
    offerWebln();
    await new Promise((wake) => {
      setTimeout(wake, pause);
      document.onvisibilitychange = wake; // back from the wallet app
    });
    if (!document.hidden) pause = await check().then(() => POLL_MS, () => RETRY_MS);
  }
}

main.addEventListener("click", ({ target }) => {
  const field = document.getElementById("bolt11");
  if (target === field) field.select();
  if (target.matches("[data-copy]")) copy(field);
  if (target.matches("[data-webln]")) payByWebln(target, field.value);
});
main.querySelectorAll("[data-live]").forEach(enhance);
keepUp();
