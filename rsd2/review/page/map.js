// The map: imagery in tiles, and one canvas above it for plots and objects. Leaflet's lng is x, and its lat is y.
"use strict";

const TILE = 256;

const view = {
  objects: [],
  dots: [],
  isBare: false, // while the person looks at the imagery alone
  requests: 0,

  start([width, height], [x, y]) {
    const crs = L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, 1, 0) });
    const minZoom = Math.min(0, -Math.ceil(Math.log2(Math.max(width, height) / 512)));
    const zooms = { minZoom, maxZoom: 4 };
    const still = { zoomAnimation: false, fadeAnimation: false, doubleClickZoom: false, boxZoom: false };
    this.map = L.map("map", { crs, zoomSnap: 0.25, attributionControl: false, ...zooms, ...still });
    this.map.setView([y, x], 0);
    const bounds = [[0, 0], [height, width]];
    const Tiles = L.GridLayer.extend({ createTile: this.tile });
    new Tiles({ bounds, maxNativeZoom: 0, ...zooms }).addTo(this.map);
    this.map.on("move zoom resize", () => this.draw());
    this.map.on("moveend", () => this.load());
    this.showAll = () => this.map.fitBounds(bounds, { animate: false });
  },

  tile({ x, y, z }, done) {
    const canvas = element("canvas", { width: TILE, height: TILE });
    const draw = (picture) => {
      canvas.getContext("2d").drawImage(picture, 0, 0);
      done(null, canvas);
    };
    const side = TILE * 2 ** -z;
    // By then Leaflet has dropped the tiles of a view that was only passed through.
    setTimeout(() => canvas.isConnected && server.picture({ x: x * side, y: y * side, side: TILE, level: -z }, draw, () => canvas.isConnected));
    return canvas;
  },

  show(points) {
    const [x1, y1, x2, y2] = boundsOf(points);
    this.map.fitBounds([[y1, x1], [y2, x2]], { animate: false, padding: [48, 48], maxZoom: 3.25 });
  },

  async load() {
    const request = ++this.requests;
    const answer = await server.get("view", { bounds: this.map.getBounds().toBBoxString() });
    if (request !== this.requests) return;
    Object.assign(this, answer);
    this.draw();
  },

  get scale() {
    return 2 ** this.map.getZoom();
  },

  place(event) {
    const { lng, lat } = this.map.mouseEventToLatLng(event);
    return [lng, lat];
  },

  draw() {
    const canvas = $("overlay");
    const { x: width, y: height } = this.map.getSize();
    const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
    if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, width, height);
    const { lng, lat } = this.map.containerPointToLatLng([0, 0]);
    const pen = new Pen(context, [lng, lat], this.scale);
    const plot = editor.plot;
    if (!this.isBare) {
      context.fillStyle = panel.state.colours[0];
      for (const dot of this.dots) context.fillRect(...pen.onScreen(dot), 2, 2);
      const outside = this.objects.filter((object) => !plot || !holds(plot.points, centreOf(ringsOf(object).flat())));
      for (const label of new Set(outside.map((object) => object.label))) {
        const shapes = outside.filter((object) => object.label === label).flatMap(ringsOf);
        pen.shapes(shapes, panel.colourOf(label), this.scale < 0.6 ? 1 : 1.25);
      }
    }
    for (const { points, done } of panel.state.plots) {
      context.setLineDash(done ? [] : [5, 4]);
      pen.shape(this.scale * distance(points[0], points[2]) < 8 ? [centreOf(points)] : points, done ? "#2ecc71" : "#fff", 1.5);
    }
    context.setLineDash([]);
    if (plot && this.scale > 0.5) pen.dimAround(plot.points, width, height);
    editor.draw(pen);
  },
};
