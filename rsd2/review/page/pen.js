// Draws shapes of the board on a canvas whose top left is `origin`.
"use strict";

class Pen {
  constructor(context, origin, scale) {
    Object.assign(this, { context, origin, scale });
    this.radius = Math.min(7, 2.5 * scale + 0.5); // of a point
  }

  onScreen([x, y]) {
    return [(x - this.origin[0]) * this.scale, (y - this.origin[1]) * this.scale];
  }

  trace(points) {
    const [first, ...others] = points.map((point) => this.onScreen(point));
    this.context.moveTo(...plus(first, [others.length ? 0 : this.radius, 0]));
    if (!others.length) return this.context.arc(...first, this.radius, 0, 2 * Math.PI);
    for (const point of others) this.context.lineTo(...point);
    this.context.closePath();
  }

  shape(points, ...style) {
    this.shapes([points], ...style);
  }

  // A dark edge keeps them visible on bright ground.
  shapes(shapes, colour, width, fill = null) {
    const context = this.context;
    context.beginPath();
    for (const points of shapes) this.trace(points);
    context.fillStyle = fill ?? "transparent";
    if (fill) context.fill("evenodd");
    for (const [strokeStyle, lineWidth] of [["#0008", width + 2], [colour, width]].slice(this.scale < 0.6)) {
      Object.assign(context, { strokeStyle, lineWidth }).stroke();
    }
  }

  handle({ at, isSmall }) {
    const [x, y] = this.onScreen(at);
    Object.assign(this.context, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: 1 });
    const half = isSmall ? 2 : 4;
    this.context.fillRect(x - half, y - half, 2 * half, 2 * half);
    this.context.strokeRect(x - half, y - half, 2 * half, 2 * half);
  }

  dimAround(points, width, height) {
    this.context.beginPath();
    this.context.rect(0, 0, width, height);
    this.trace(points);
    this.context.fillStyle = "#0006";
    this.context.fill("evenodd");
  }
}
