// The grid of thumbnails, which leads the person to the model's mistakes.
"use strict";

const THUMBNAIL = 192;

const gallery = {
  page: 0,

  async open() {
    await server.saving;
    this.page = 0;
    $("thumbnails").replaceChildren();
    $("gallery").hidden = false;
    await this.more();
  },

  close() {
    $("gallery").hidden = true;
  },

  async more() {
    $("more").hidden = true;
    const { objects, more } = await server.get("doubtful", { page: this.page++ });
    $("thumbnails").append(...objects.map((object) => this.thumbnail(object)));
    if (!$("thumbnails").children.length) $("thumbnails").append("There are no detections left to check.");
    $("more").hidden = !more;
  },

  thumbnail({ label, score, ...shape }) {
    const points = ringsOf(shape).flat();
    const [x1, y1, x2, y2] = boundsOf(points);
    const span = Math.max(56, 3 * Math.max(x2 - x1, y2 - y1));
    const level = Math.max(0, Math.ceil(Math.log2(span / 256)));
    const centre = centreOf(points);
    const origin = minus(centre, [span / 2, span / 2]).map(Math.round);
    const side = Math.ceil(span / 2 ** level);
    const canvas = element("canvas", { width: THUMBNAIL, height: THUMBNAIL });
    const draw = (picture) => {
      const context = canvas.getContext("2d");
      context.drawImage(picture, 0, 0, THUMBNAIL, THUMBNAIL);
      new Pen(context, origin, THUMBNAIL / (side * 2 ** level)).shapes(ringsOf(shape), panel.colourOf(label), 2);
    };
    server.picture({ x: origin[0], y: origin[1], side, level }, draw, () => canvas.isConnected);
    const onclick = () => {
      this.close();
      editor.openAround(centre);
    };
    return element("button", { onclick }, canvas, element("bdi", {}, label), ` ${score?.toFixed(2) ?? ""}`);
  },
};
