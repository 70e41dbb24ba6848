// Talks to the server. Changes wait in a queue until the server says that they are on disk.
"use strict";

const $ = (id) => document.getElementById(id);
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Strings among the children become text, never markup.
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function toast(message) {
  $("toast").textContent = message;
  $("toast").hidden = false;
  clearTimeout(toast.timer);
  toast.timer = setTimeout(() => ($("toast").hidden = true), 6000);
}

const server = {
  token: new URLSearchParams(location.search).get("token"),
  queue: [],
  saving: Promise.resolve(),
  onRefusal() {}, // after the server has refused a change for good
  changes: 0, // tells whether an answer was asked for before the last change

  // An error is `passing` if the same request may work later.
  async fetch(path, query = {}, options = {}) {
    const url = `api/${path}?${new URLSearchParams({ ...query, token: this.token })}`;
    const response = await fetch(url, options).catch(() => null);
    if (response?.ok) return response;
    const gone = "rsd2 review has stopped. Start it again, and open its new link.";
    const message = (await response?.json().catch(() => null))?.error ?? gone;
    throw Object.assign(new Error(message), { passing: response?.status !== 400 });
  },

  async get(path, query) {
    return (await this.fetch(path, query)).json();
  },

  async send(path, body = {}, method = "POST") {
    return (await this.fetch(path, {}, { method, body: JSON.stringify(body) })).json();
  },

  // Draws a square of the board on a canvas. A far view may come unfinished, and is then asked for again.
  async picture(square, draw, isWanted) {
    do {
      const response = await this.fetch("picture", square);
      draw(await createImageBitmap(await response.blob()));
      if (response.status === 200) return;
      await pause(700);
    } while (isWanted());
  },

  save(path, change) {
    this.changes += 1;
    this.queue.push({ path, change });
    if (this.queue.length === 1) this.saving = this.drain();
  },

  async drain() {
    let wasRefused = false;
    this.show("Saving…", "waiting");
    while (this.queue.length) {
      const { path, change } = this.queue[0];
      try {
        await this.send(path, change);
      } catch (error) {
        this.show("Not saved", "failed");
        toast(error.message);
        if (error.passing) {
          await pause(1000);
          continue;
        }
        wasRefused = true;
        this.onRefusal();
      }
      this.queue.shift();
    }
    this.changes += 1;
    if (!wasRefused) this.show("Saved", "");
  },

  show(text, kind) {
    $("saved").textContent = text;
    $("saved").className = kind;
  },
};

addEventListener("beforeunload", (event) => server.queue.length && event.preventDefault());
addEventListener("unhandledrejection", (event) => {
  toast(event.reason.message);
  if ("passing" in event.reason) event.preventDefault(); // a failed request is no fault of the page
});
