// Shows each change on both dates, side by side, for the person to confirm or reject.
"use strict";

const COLOURS = { new: "#2ecc71", gone: "#ff4d4d", unsure: "#ffe119" };
let changes = [];
let index = 0;
let zoom = 1;
let views = 0;
let shown = null; // the change whose pictures are up. No other can be judged

async function drawDates(change) {
  const view = ++views;
  const places = await server.get(`changes/${change.id}`);
  const sides = places.filter(Boolean).map(({ points, pixel }) => pixel * Math.max(80, 5 * distance(points[0], points[2] ?? points[0])));
  const drawn = places.map(async (place, date) => {
    const canvas = $(`date-${date}`);
    const context = canvas.getContext("2d");
    $(`image-${date}`).textContent = place?.image ?? "no image here";
    if (!place) return context.clearRect(0, 0, canvas.width, canvas.height);
    const span = Math.max(...sides) / zoom / place.pixel; // so that both show the same ground
    const level = Math.max(0, Math.ceil(Math.log2(span / canvas.width)));
    const side = Math.ceil(span / 2 ** level);
    const [x, y] = minus(centreOf(place.points), [span / 2, span / 2]).map(Math.round);
    const draw = (picture) => {
      if (view !== views) return;
      context.drawImage(picture, 0, 0, canvas.width, canvas.height);
      const pen = new Pen(context, [x, y], canvas.width / (side * 2 ** level));
      context.setLineDash(change.date === ["before", "after"][date] ? [] : [6, 6]);
      pen.radius = 36; // a ring around a point, which leaves the object to be seen
      pen.shape(place.points, COLOURS[change.change], 2.5);
    };
    await server.picture({ x, y, side, level, date }, draw, () => view === views);
  });
  await Promise.all(drawn);
  if (view === views) shown = change;
}

function show() {
  const change = changes[index];
  const rows = Object.keys(COLOURS).map((kind) => {
    const own = changes.filter((one) => one.change === kind);
    const counts = ["confirmed", "rejected"].map((verdict) => own.filter((one) => one.verdict === verdict).length);
    return element("tr", {}, ...[kind, own.length, ...counts].map((text) => element("td", {}, `${text}`)));
  });
  $("totals").replaceChildren(...rows);
  $("confirm").disabled = $("reject").disabled = $("on").disabled = !change;
  $("back").disabled = !index;
  $("place").textContent = change ? `${index + 1} of ${changes.length}` : "";
  if (!change) {
    $("question").textContent = changes.length ? "That was the last" : "Nothing has changed";
    $("advice").textContent = "Your answers are in the column verdict.";
    return;
  }
  $("question").textContent = `Is this ${change.label} ${change.date === "after" ? "new" : "gone"}?`;
  const claim = change.change === "unsure" ? "The model is unsure." : "The model sees it on one date only.";
  $("advice").textContent = change.verdict ? `${claim} You ${change.verdict} it.` : claim;
  drawDates(change);
}

function step(by) {
  index += by;
  show();
}

function judge(verdict) {
  if (shown !== changes[index]) return;
  shown.verdict = verdict;
  server.save(`changes/${shown.id}`, { verdict });
  step(1);
}

function zoomBy(factor) {
  zoom = Math.min(4, Math.max(1 / 16, zoom * factor));
  show();
}

$("confirm").onclick = () => judge("confirmed");
$("reject").onclick = () => judge("rejected");
$("back").onclick = () => step(-1);
$("on").onclick = () => step(1);
$("dates").onwheel = (event) => zoomBy(event.deltaY < 0 ? 1.25 : 0.8);
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  const button = { y: "confirm", n: "reject", arrowleft: "back", arrowright: "on" }[event.key.toLowerCase()];
  const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
  if (button) $(button).click();
  if (factor) zoomBy(factor);
});

server.get("changes").then((answer) => {
  changes = answer.changes;
  $("name").textContent = answer.name;
  document.title = `${answer.name} · rsd2`;
  const first = changes.findIndex(({ verdict }) => !verdict);
  index = first < 0 ? changes.length : first;
  show();
});
