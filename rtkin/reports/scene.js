// Draws a mechanism on a canvas, from the data of scene.py. The reports and the live page share it.

export const mix = (a, b, t) => a.map((x, i) => x + t * (b[i] - x));

const range = (points, axis) =>
  points.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [Infinity, -Infinity]);

export class Scene {
  // `reached` are points that must stay in view. `redraw` is called when the size, the view or the colours change.
  constructor(canvas, shapes, reached, redraw) {
    Object.assign(this, { canvas, shapes, reached, pen: canvas.getContext("2d") });
    this.floor = range(reached, 2)[0] - 0.06;
    shapes.flat ? this.look(shapes.turn, Math.PI / 2) : this.look(-2.45, 0.5);
    if (!shapes.flat) this.#orbitByDragging(redraw);
    new ResizeObserver(redraw).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  }

  // Sets the view: turned about the vertical, and tipped from level (0) to straight down (π/2).
  look(turn, tip) {
    this.view = { turn, tip: Math.min(Math.max(tip, 0), Math.PI / 2) };
    const seen = this.reached.flatMap(([x, y, z]) => [[x, y, z], [x, y, this.floor]]).map(point => this.project(point));
    this.bounds = [range(seen, 0), range(seen, 1)];
  }

  #orbitByDragging(redraw) {
    let last = null;
    this.canvas.style.cursor = "grab";
    this.canvas.title = "Drag to turn the view";
    this.canvas.onpointerdown = event => { last = event; this.canvas.setPointerCapture(event.pointerId); };
    this.canvas.onlostpointercapture = () => { last = null; };
    this.canvas.onpointermove = event => {
      if (event.pointerId !== last?.pointerId) return;
      const { turn, tip } = this.view;
      this.look(turn + (event.clientX - last.clientX) / 120, tip + (event.clientY - last.clientY) / 120);
      last = event;
      redraw();
    };
  }

  // Right, up and towards the viewer.
  project([x, y, z]) {
    const { turn, tip } = this.view;
    const right = x * Math.cos(turn) - y * Math.sin(turn), away = x * Math.sin(turn) + y * Math.cos(turn);
    return [right, away * Math.sin(tip) + z * Math.cos(tip), z * Math.sin(tip) - away * Math.cos(tip)];
  }

  // In CSS pixels, and the depth.
  onScreen(point) {
    const [x, y, depth] = this.project(point), [[left, right], [bottom, top]] = this.bounds;
    return [this.width / 2 + this.zoom * (x - (left + right) / 2), this.height / 2 - this.zoom * (y - (bottom + top) / 2), depth];
  }

  // Starts a new picture.
  clear() {
    const { canvas, pen } = this, { width, height } = canvas.getBoundingClientRect(), [across, up] = this.bounds;
    const pixels = [width, height].map(length => Math.round(length * devicePixelRatio));
    if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width + 1, height + 1);
    const zoom = Math.min((width - 50) / (across[1] - across[0]), (height - 30) / (up[1] - up[0]));
    const style = getComputedStyle(canvas), colours = {};
    this.colour = name => colours[name] ??= style.getPropertyValue("--" + name);
    Object.assign(this, { width, height, zoom, thick: Math.min(width, height) / 46 });
  }

  // A polyline of points on the screen, in one of colours.css. With a size of 0 it is filled.
  stroke(points, name, size, alpha = 1) {
    const { pen } = this, colour = this.colour(name);
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: size, globalAlpha: alpha, lineCap: "round", lineJoin: "round" });
    pen.beginPath();
    points.forEach(([x, y]) => pen.lineTo(x, y));
    size ? pen.stroke() : pen.fill();
  }

  // The same, of points in space.
  line(points, name, size, alpha = 1) {
    this.stroke(points.map(point => this.onScreen(point)), name, size, alpha);
  }

  dot([x, y], name, size) {
    this.stroke([[x, y], [x + 0.01, y]], name, size);
  }

  // `carriers` has a function for each link, which takes the link's points to where they are now.
  drawLinks(carriers, links = this.shapes.links) {
    const { thick, shapes: { flat } } = this;
    const posed = links.map((link, i) =>
      ({ ...link, lines: link.lines.map(line => line.map(carriers[i])), pins: link.pins.map(carriers[i]) }));
    if (!flat) {
      for (const line of posed.flatMap(link => link.lines)) this.line(line.map(([x, y]) => [x, y, this.floor]), "rule", thick, 0.55);
    }

    // The painter's algorithm, over short pieces of the bars. In a plane, the links lie in the order of the list.
    const pieces = [];
    const add = (depth, paint) => pieces.push({ depth: flat ? 0 : depth, paint });
    for (const link of posed) {
      for (const line of link.lines) {
        const points = line.map(point => this.onScreen(point));
        const closed = points.length > 3 && line[0].every((x, i) => Math.abs(x - line.at(-1)[i]) < 1e-3);
        if (closed) add(points.reduce((sum, p) => sum + p[2], 0) / points.length, () => this.stroke(points, link.colour, 0, 0.22));
        points.slice(1).forEach((end, k) => {
          const count = flat ? 1 : Math.ceil(Math.hypot(end[0] - points[k][0], end[1] - points[k][1]) / 24) || 1;
          for (let n = 0; n < count; n++) {
            const [a, b] = [n, n + 1].map(m => mix(points[k], end, m / count));
            add((a[2] + b[2]) / 2, () => this.stroke([a, b], link.colour, thick * link.weight));
          }
        });
      }
    }
    for (const pin of posed.flatMap(link => link.pins).map(point => this.onScreen(point))) {
      add(pin[2] + 0.12, () => { this.dot(pin, "ink", 1.45 * thick); this.dot(pin, "card", 0.85 * thick); });
    }
    pieces.sort((a, b) => a.depth - b.depth).forEach(piece => piece.paint());
  }
}
