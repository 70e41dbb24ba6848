// The open plot: moving from one to the next, changing its objects, and undoing.
"use strict";

const REACH = 9; // screen pixels, within which a point or a handle is under the pointer
const CLICK = 4; // screen pixels that the pointer may slip in a click

const editor = {
  plot: null, // as the server gives it: id, points, done, objects, and whether those are only `proposed`
  label: null, // the class of new objects
  hovered: null,
  drag: null,
  sketch: [], // the corners so far of an outline that is being drawn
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
    Object.assign(this, { plot: null, hovered: null, drag: null, sketch: [], isWaiting: false });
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
    Object.assign(this, { plot: null, hovered: null, drag: null, sketch: [], isPlacing: false, isWaiting: false });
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
    const boxes = (this.plot?.objects ?? []).flatMap(({ points }) => {
      const bounds = boundsOf(points);
      return points.length < 3 ? [] : [sidesOf(points.length === 4 ? points : boxBetween(bounds.slice(0, 2), bounds.slice(2)))];
    });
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
    if (this.sketch.pop()) return this.changed();
    const last = this.history.pop();
    if (!last) return;
    this.passed.delete(last.id);
    if (last.id !== this.plot?.id) await this.open(last.id);
    if (last.id === this.plot?.id) this.apply(last.change);
  },

  finish() {
    if (this.sketch.length) return this.endSketch();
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
    if (object && object.label !== label) this.edit({ remove: [object], add: [{ label, ...fromRings(ringsOf(object)) }] });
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

  get handles() {
    return this.hovered ? this.geometry.handles(...ringsOf(this.hovered)) : [];
  },

  under(at) {
    if (this.sketch.length) return { object: null };
    const reach = REACH / view.scale;
    const [handle] = this.handles.filter((one) => distance(one.at, at) < reach).sort((a, b) => distance(a.at, at) - distance(b.at, at));
    if (handle) return { object: this.hovered, handle };
    const away = ({ points }) => distance(centreOf(points), at);
    const isHit = (object) => (object.points.length === 1 ? away(object) < reach : covers(object, at));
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
    this.tookPress = isOnMap && (this.isPlacing || Boolean(object || this.sketch.length) || this.isNearPlot(at));
    if (!this.tookPress) return;
    event.stopPropagation();
    event.preventDefault();
    document.activeElement.blur();
    this.drag = { start: at, object, handle, shape: null, trail: [at] };
  },

  move(event) {
    const at = (this.pointer = view.place(event));
    const drag = this.drag;
    if (!drag) {
      const { object, handle } = $("map").contains(event.target) ? this.under(at) : { object: null };
      const adding = this.isPlacing || this.isNearPlot(at) ? "crosshair" : "";
      $("map").style.cursor = handle ? "move" : object ? "pointer" : adding;
      if (object === this.hovered && !this.sketch.length) return;
      this.hovered = object;
    } else if (drag.shape || distance(at, drag.start) * view.scale > CLICK) {
      drag.trail.push(at);
      if (this.isPlacing) drag.shape = { points: boxBetween(drag.start, at) };
      else if (drag.handle) drag.shape = fromRings(ringsOf(drag.object).with(drag.handle.ring ?? 0, drag.handle.moved(at)));
      else if (drag.object) drag.shape = mapPoints(drag.object, (point) => plus(point, minus(at, drag.start)));
      else if (this.geometry.isSketched) drag.shape = { points: [...this.sketch, ...drag.trail] };
      else drag.shape = { points: this.geometry.dragged(drag.start, at, this.sides) };
    }
    view.draw();
  },

  release() {
    if (!this.drag) return;
    const { start, object, handle, shape, trail } = this.drag;
    this.drag = null;
    if (this.isPlacing) {
      this.isPlacing = false;
      return shape ? this.openNew(shape.points) : this.openAround(start);
    }
    if (!object && this.geometry.isSketched) return this.addToSketch(trail);
    if (!object || shape) return this.put(shape ?? { points: this.geometry.clicked(start, this.sides) }, object);
    if (!handle || !this.geometry.isSketched) return this.edit({ remove: [object] });
    if (!handle.rest) return;
    const rings = ringsOf(object).with(handle.ring, handle.rest).filter((ring) => ring.length > 2);
    if (rings.length) this.put(fromRings(rings), object);
    else this.edit({ remove: [object] });
  },

  // Adds a shape, in place of any `old` object.
  put(shape, old) {
    const rounded = mapPoints(shape, (point) => point.map((value) => +value.toFixed(2)));
    const { points } = rounded;
    const isSliver = this.geometry.isSketched ? areaOf(points) < 1 : points.length === 4 && sidesOf(points)[1] < 1;
    if (!holds(this.plot.points, centreOf(ringsOf(rounded).flat()))) toast("An object belongs to this plot only if its centre lies inside.");
    else if (!isSliver) this.edit({ remove: old ? [old] : [], add: [{ label: old?.label ?? this.label, ...rounded }] });
    view.draw();
  },

  // One stroke around an object is a whole outline. Clicks end on the first corner, or on the last once more.
  addToSketch(trail) {
    const isStroke = trail.length > 1;
    const reaches = [[this.sketch[0], REACH], [this.sketch.at(-1), CLICK]];
    const isEnd = !isStroke && reaches.some(([corner, reach]) => corner && distance(corner, trail[0]) * view.scale < reach);
    const isWhole = isStroke && !this.sketch.length;
    if (!isEnd) this.sketch.push(...(isStroke ? simplified(trail, CLICK / 2 / view.scale) : trail));
    if ((isEnd || isWhole) && this.sketch.length > 2) this.endSketch();
    else this.changed();
  },

  // An outline within an object is a hole in it.
  endSketch(isKept = true) {
    const points = this.sketch.splice(0);
    const around = this.plot.objects.find((object) => points.every((point) => covers(object, point)));
    if (isKept && points.length > 2) this.put(fromRings([...(around ? ringsOf(around) : []), points]), around);
    this.changed();
  },

  draw(pen) {
    const drag = this.drag?.shape ? this.drag : null;
    if (this.plot) pen.shape(this.plot.points, this.plot.done ? "#2ecc71" : "#fff", 2);
    for (const object of view.isBare ? [] : (this.plot?.objects ?? [])) {
      const colour = panel.colourOf(object.label);
      if (object !== drag?.object) pen.shapes(ringsOf(object), colour, 2, object === this.hovered ? `${colour}55` : null);
    }
    if (drag) pen.shapes(ringsOf(drag.shape), this.isPlacing ? "#fff" : panel.colourOf(drag.object?.label ?? this.label), 2);
    else if (this.sketch.length) {
      pen.shape([...this.sketch, this.pointer ?? this.sketch[0]], panel.colourOf(this.label), 2);
      this.sketch.forEach((at, index) => pen.handle({ at, isSmall: index > 0 }));
    } else if (!view.isBare) this.handles.forEach((handle) => pen.handle(handle));
  },
};
