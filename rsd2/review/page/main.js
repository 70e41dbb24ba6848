// Starts the page, and binds its buttons and keys.
"use strict";

const POLL = 700; // milliseconds

function askForTask() {
  $("task-shapes").hidden = panel.state.classes.length > 0;
  if (panel.state.geometry) $("task").querySelector("form").geometry.value = panel.state.geometry;
  $("start").textContent = $("task-shapes").hidden ? "Add" : "Start";
  $("task-classes").value = "";
  $("task").showModal();
}

$("task").onclose = () => panel.state.classes.length || askForTask();
$("task").onsubmit = async (event) => {
  event.preventDefault();
  const classes = $("task-classes").value.split(/[,;]/).filter((name) => name.trim());
  try {
    await server.send("task", { classes, geometry: $("task-shapes").hidden ? null : event.target.geometry.value });
    panel.state = { ...(await server.get("state")), revision: null };
    editor.label = panel.state.classes.at(-classes.length);
    $("task").close();
    panel.show();
  } catch (error) {
    $("task-error").textContent = error.message;
  }
};

server.onRefusal = () => (panel.state.revision = null); // so that the page goes back to what the file has

function togglePlacing() {
  editor.isPlacing = !editor.isPlacing;
  panel.show();
}

const BUTTONS = {
  done: () => editor.finish(),
  skip: () => editor.skip(),
  undo: () => editor.undo(),
  "new-plot": togglePlacing,
  train: () => panel.run("train"),
  "map-all": () => panel.run("map"),
  check: () => panel.check(),
  export: () => panel.run("export"),
  doubtful: () => gallery.open(),
  more: () => gallery.more(),
  "close-gallery": () => gallery.close(),
};
const KEYS = { enter: "done", " ": "done", s: "skip", z: "undo", n: "new-plot", g: "doubtful" };

for (const [id, action] of Object.entries(BUTTONS)) $(id).onclick = action;
// After a click, Enter must still mean "done", and not that button again.
addEventListener("click", (event) => event.detail && event.target.closest("aside button")?.blur(), true);

function setBare(isBare) {
  view.isBare = isBare;
  view.draw();
}

addEventListener("keyup", (event) => event.key.toLowerCase() === "h" && setBare(false));
addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const isBrowsers = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z");
  const pressesButton = event.target.closest("button") && KEYS[key] === "done";
  if (!view.map || $("task").open || isBrowsers || pressesButton) return;
  if (!$("gallery").hidden) return void (key === "escape" && gallery.close());
  const label = /^[1-9]$/.test(key) && panel.state.classes[key - 1];
  if (key === "escape" && editor.sketch.length) editor.endSketch(false);
  else if (key === "escape") editor.close();
  else if (key === "h") setBare(true);
  else if (key === "a") view.showAll();
  else if (editor.drag) return;
  else if (label) editor.choose(label);
  else if (!(key in KEYS)) return;
  else if (!event.repeat) $(KEYS[key]).click(); // a key that is held down must not mark plots as done unseen
  event.preventDefault();
});

(async () => {
  const state = await server.get("state");
  panel.state = { ...state, revision: null };
  view.start(state.size, state.start);
  editor.start();
  const last = state.plots.find(({ id, done }) => id === +sessionStorage.plot && !done);
  if (last) editor.open(last.id);
  else editor.next();
  // A plot that comes later must not pull the person away from what they are looking at.
  for (const type of ["wheel", "mousedown"]) $("map").addEventListener(type, () => (editor.isWaiting = false));
  if (!state.classes.length) askForTask();
  await view.load().catch((error) => toast(error.message)); // the first view goes before the work that a poll may start
  for (;;) {
    await pause(POLL);
    await panel.poll().catch((error) => toast(error.message));
  }
})();
