// The open plot: moving from one to the next, changing its objects, and undoing.
"use strict";

const REACH = 9; // screen pixels, within which a point or a handle is under the pointer
const CLICK = 4; // screen pixels that the pointer may slip in a click

const editor = {
  plot: null, // as the server gives it: id, points, done, objects, and whether those are only `proposed`
  label: null, // the class of new objects
  hovered: null,
  drag: null,
  isPlacing: false, // whether the next click or drag makes a plot
  isWaiting: true, // whether to open the next plot as soon as there is one
  isCounting: false, // whether the next plot is one of the count's
  history: [],
  passed: new Set(), // the plots that were done or skipped here
  sides: [24, 12], // of the objects so far
  visits: 0,

  get geometry() {
    return GEOMETRIES[panel.state.geometry ?? "upright"];
  },

  // The count's plots go in the order of their draws. Of the others the newest go first, since the best model chose them.
  get waiting() {
    const open = panel.state.plots.filter(({ id, done }) => !done && !this.passed.has(id) && id !== this.plot?.id);
    const plots = open.filter(({ purpose }) => (purpose === "count") === this.isCounting);
    return this.isCounting ? plots : plots.reverse();
  },

  start() {
    const map = $("map");
    // Leaflet pans unless a press is taken here first.
    map.addEventListener("mousedown", (event) => this.press(event), true);
    map.addEventListener("contextmenu", (event) => event.preventDefault());
    addEventListener("mousemove", (event) => this.move(event));
    addEventListener("mouseup", (event) => this.release(event));
    view.map.on("click", ({ latlng: { lng, lat } }) => {
      const under = panel.state.plots.findLast(({ points }) => holds(points, [lng, lat]));
      if (under && !this.tookPress) this.open(under.id);
    });
  },

  async open(id) {
    const visit = ++this.visits;
    Object.assign(this, { plot: null, hovered: null, drag: null, isWaiting: false });
    if (server.queue.some(({ path }) => path === `plots/${id}`)) await server.saving;
    const plot = await server.get(`plots/${id}`);
    if (visit !== this.visits) return;
    this.plot = plot;
    this.isCounting = plot.purpose === "count";
    sessionStorage.plot = id;
    view.show([plot, ...plot.objects].flatMap(({ points }) => points));
    this.changed();
  },

  close() {
    Object.assign(this, { plot: null, hovered: null, drag: null, isPlacing: false, isWaiting: false });
    this.visits += 1;
    this.changed();
  },

  next() {
    const [plot] = this.waiting;
    this.close();
    // When a sample is used up, the person reads the count, and chooses how to go on.
    if (!plot && this.isCounting && !panel.isRunning("sample")) this.isCounting = false;
    else this.isWaiting = !plot;
    if (plot) this.open(plot.id);
    panel.show();
  },

  // Takes up what another tab, a GIS or a new model has changed.
  async refresh() {
    const [plot, changes] = [this.plot, server.changes];
    if (!plot) return;
    if (!panel.state.plots.some(({ id }) => id === plot.id)) return this.next();
    const fresh = await server.get(`plots/${plot.id}`);
    if (plot !== this.plot || changes !== server.changes || this.drag) return void (panel.state.revision = null);
    this.plot = fresh;
    this.hovered = this.pointer ? this.under(this.pointer).object : null;
    this.changed();
  },

  changed() {
    const boxes = (this.plot?.objects ?? []).filter(({ points }) => points.length === 4).map(({ points }) => sidesOf(points));
    if (boxes.length) this.sides = [0, 1].map((index) => median(boxes.map((sides) => sides[index])));
    view.draw();
    panel.show();
  },

  apply({ add = [], remove = [], done }) {
    const plot = this.plot;
    server.save(`plots/${plot.id}`, { add, remove, done, proposed: plot.proposed ? plot.objects : [] });
    const isSame = (a, b) => a.label === b.label && a.points.every((p) => b.points.some((q) => distance(p, q) < 0.05));
    plot.objects = [...plot.objects.filter((object) => !remove.some((gone) => isSame(gone, object))), ...add];
    Object.assign(plot, { proposed: false, done: done ?? plot.done });
    this.hovered = add[0] ?? null;
    this.changed();
  },

  edit(change) {
    const done = change.done === undefined ? undefined : this.plot.done;
    this.history.push({ id: this.plot.id, change: { add: change.remove, remove: change.add, done } });
    this.apply(change);
  },

  async undo() {
    const last = this.history.pop();
    if (!last) return;
    this.passed.delete(last.id);
    if (last.id !== this.plot?.id) await this.open(last.id);
    if (last.id === this.plot?.id) this.apply(last.change);
  },

  finish() {
    if (!this.plot) return this.next();
    this.edit({ done: true });
    this.skip();
  },

  skip() {
    if (this.plot) this.passed.add(this.plot.id);
    this.next();
  },

  choose(label) {
    this.label = label;
    const object = this.hovered;
    if (object && object.label !== label) this.edit({ remove: [object], add: [{ label, points: object.points }] });
    panel.show();
  },

  // Opens the plot that holds a place, or else makes one around it, of the size of the last.
  async openAround(at) {
    const under = panel.state.plots.findLast(({ points }) => holds(points, at));
    if (under) return this.open(under.id);
    const last = panel.state.plots.at(-1);
    const half = Array(2).fill(last ? distance(last.points[0], last.points[2]) / Math.sqrt(8) : 96);
    return this.openNew(boxBetween(minus(at, half), plus(at, half)));
  },

  async openNew(points) {
    const { id } = await server.send("plots", { bounds: boundsOf(points) });
    await panel.poll();
    await this.open(id);
  },

  under(at) {
    const reach = REACH / view.scale;
    const handle = this.hovered && this.geometry.handles(this.hovered.points).find((one) => distance(one.at, at) < reach);
    if (handle) return { object: this.hovered, handle };
    const away = ({ points }) => distance(centreOf(points), at);
    const isHit = (object) => (object.points.length === 1 ? away(object) < reach : holds(object.points, at));
    return { object: this.plot?.objects.filter(isHit).sort((a, b) => away(a) - away(b))[0] ?? null };
  },

  // A box may begin a little outside, since only its centre must lie within.
  isNearPlot(at) {
    if (!this.plot || view.scale <= 0.5) return false;
    const margin = panel.state.geometry === "point" ? 0 : this.sides[0] / 2;
    const [x1, y1, x2, y2] = boundsOf(this.plot.points);
    return holds(boxBetween([x1 - margin, y1 - margin], [x2 + margin, y2 + margin]), at);
  },

  press(event) {
    const at = view.place(event);
    const { object, handle } = event.shiftKey ? {} : this.under(at);
    const isOnMap = event.button === 0 && !event.target.closest(".leaflet-control");
    this.tookPress = isOnMap && (this.isPlacing || Boolean(object) || this.isNearPlot(at));
    if (!this.tookPress) return;
    event.stopPropagation();
    event.preventDefault();
    document.activeElement.blur();
    this.drag = { start: at, object, handle, points: null };
  },

  move(event) {
    const at = (this.pointer = view.place(event));
    const drag = this.drag;
    if (!drag) {
      const { object, handle } = $("map").contains(event.target) ? this.under(at) : { object: null };
      const adding = this.isPlacing || this.isNearPlot(at) ? "crosshair" : "";
      $("map").style.cursor = handle ? "move" : object ? "pointer" : adding;
      if (object === this.hovered) return;
      this.hovered = object;
    } else if (drag.points || distance(at, drag.start) * view.scale > CLICK) {
      if (this.isPlacing) drag.points = boxBetween(drag.start, at);
      else if (drag.handle) drag.points = drag.handle.moved(at);
      else if (drag.object) drag.points = drag.object.points.map((point) => plus(point, minus(at, drag.start)));
      else drag.points = this.geometry.dragged(drag.start, at, this.sides);
    }
    view.draw();
  },

  release() {
    if (!this.drag) return;
    const { start, object, points: dragged } = this.drag;
    this.drag = null;
    if (this.isPlacing) {
      this.isPlacing = false;
      return dragged ? this.openNew(dragged) : this.openAround(start);
    }
    if (object && !dragged) return this.edit({ remove: [object] });
    const points = (dragged ?? this.geometry.clicked(start, this.sides)).map((point) => point.map((v) => +v.toFixed(2)));
    if (!holds(this.plot.points, centreOf(points))) toast("An object belongs to this plot only if its centre lies inside.");
    else if (points.length !== 4 || sidesOf(points)[1] >= 1) {
      this.edit({ remove: object ? [object] : [], add: [{ label: object?.label ?? this.label, points }] });
    }
    view.draw();
  },

  draw(pen) {
    const drag = this.drag?.points ? this.drag : null;
    if (this.plot) pen.shape(this.plot.points, this.plot.done ? "#2ecc71" : "#fff", 2);
    for (const object of view.isBare ? [] : (this.plot?.objects ?? [])) {
      const colour = panel.colourOf(object.label);
      if (object !== drag?.object) pen.shape(object.points, colour, 2, object === this.hovered ? `${colour}55` : null);
    }
    if (drag) pen.shape(drag.points, this.isPlacing ? "#fff" : panel.colourOf(drag.object?.label ?? this.label), 2);
    else if (this.hovered && !view.isBare) this.geometry.handles(this.hovered.points).forEach(({ at }) => pen.handle(at));
  },
};
