"use strict";
// Plays the links' poses on a canvas, and moves a cursor over the charts of time.
(() => {
  const box = document.getElementById("animation");
  if (!box) return;
  const [canvas, button, slider, clock] = ["canvas", "button", "input", "output"].map(tag => box.querySelector(tag));
  const film = JSON.parse(box.querySelector("script").textContent);
  const words = new Int16Array(Uint8Array.from(atob(film.poses), c => c.charCodeAt(0)).buffer);
  const pen = canvas.getContext("2d"), plots = [...document.querySelectorAll(".plot[data-start]")];
  const view = film.flat ? { turn: film.turn, tip: Math.PI / 2 } : { turn: -2.45, tip: 0.5 };
  let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches, share = 0, before = null;

  const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
  const mix = (a, b, t) => a.map((x, i) => x + t * (b[i] - x));

  // A function that takes a link's points to the base's frame, between two frames of the film.
  function carrier(link, frame) {
    const first = Math.min(Math.floor(frame), film.frames - 2);
    const [a, b] = [first, first + 1].map(k => Array.from(words.subarray(7 * (link * film.frames + k)).subarray(0, 7)));
    const pose = mix(a, b, frame - first), length = Math.hypot(...pose.slice(0, 4));
    const [x, y, z, w] = pose.map(value => value / length);
    return point => {
      const once = cross([x, y, z], point), twice = cross([x, y, z], once);
      return point.map((value, i) => value + 2 * (w * once[i] + twice[i]) + pose[4 + i] * film.step);
    };
  }

  // Right, up and towards the viewer.
  function project([x, y, z]) {
    const right = x * Math.cos(view.turn) - y * Math.sin(view.turn), away = x * Math.sin(view.turn) + y * Math.cos(view.turn);
    return [right, away * Math.sin(view.tip) + z * Math.cos(view.tip), z * Math.sin(view.tip) - away * Math.cos(view.tip)];
  }

  const everyFrame = (link, point) => Array.from({ length: film.frames }, (_, k) => carrier(link, k)(point));
  const trails = film.links.flatMap((link, i) => link.traced.map(point => ({ link, points: everyFrame(i, point) })));
  const reached = film.links.flatMap((link, i) => link.lines.flat().filter((_, k, all) => all.length < 12 || k % 4 === 0)
    .flatMap(point => everyFrame(i, point)));
  const range = (points, axis) => points.reduce(([low, high], p) => [Math.min(low, p[axis]), Math.max(high, p[axis])], [1e9, -1e9]);
  const floor = range(reached, 2)[0] - 0.06, seen = reached.flatMap(([x, y, z]) => [[x, y, z], [x, y, floor]]).map(project);
  const [across, up] = [range(seen, 0), range(seen, 1)];

  function draw() {
    const { width, height } = canvas.getBoundingClientRect(), style = getComputedStyle(box);
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const zoom = Math.min((width - 50) / (across[1] - across[0]), (height - 30) / (up[1] - up[0]));
    const colour = name => style.getPropertyValue("--" + name), thick = Math.min(width, height) / 46;
    const onScreen = point => {
      const [x, y, depth] = project(point);
      return [width / 2 + zoom * (x - (across[0] + across[1]) / 2), height / 2 - zoom * (y - (up[0] + up[1]) / 2), depth];
    };
    const stroke = (points, name, size, alpha = 1, cap = "round") => {
      Object.assign(pen, { strokeStyle: colour(name), fillStyle: colour(name), lineWidth: size, globalAlpha: alpha, lineCap: cap, lineJoin: "round" });
      pen.beginPath();
      points.forEach(([x, y]) => pen.lineTo(x, y));
      size ? pen.stroke() : pen.fill();
    };
    const dot = ([x, y], name, size) => stroke([[x, y], [x + 0.01, y]], name, size);
    const posed = film.links.map((link, i) => {
      const carry = carrier(i, share * (film.frames - 1));
      return { ...link, lines: link.lines.map(line => line.map(carry)), pins: link.pins.map(carry) };
    });

    if (!film.flat) {
      for (const line of posed.flatMap(link => link.lines)) stroke(line.map(([x, y]) => onScreen([x, y, floor])), "rule", thick, 0.55);
    }
    for (const { link, points } of trails) stroke(points.map(onScreen), link.colour, 1, 0.4);

    // The painter's algorithm, over short pieces of the bars. In a plane, the links lie in the order of the list.
    const pieces = [];
    const add = (depth, paint) => pieces.push({ depth: film.flat ? 0 : depth, paint });
    for (const link of posed) {
      const size = thick * link.weight;
      for (const line of link.lines) {
        const points = line.map(onScreen), closed = points.length > 3 && line[0].every((x, i) => Math.abs(x - line.at(-1)[i]) < 1e-3);
        if (closed) add(points.reduce((sum, p) => sum + p[2], 0) / points.length, () => stroke(points, link.colour, 0, 0.22));
        points.slice(1).forEach((end, k) => {
          const count = film.flat ? 1 : Math.ceil(Math.hypot(end[0] - points[k][0], end[1] - points[k][1]) / 24) || 1;
          for (let n = 0; n < count; n++) {
            const [a, b] = [n, n + 1].map(m => mix(points[k], end, m / count));
            add((a[2] + b[2]) / 2, () => stroke([a, b], link.colour, size));
          }
        });
      }
    }
    for (const pin of posed.flatMap(link => link.pins).map(onScreen)) {
      add(pin[2] + 0.12, () => { dot(pin, "ink", 1.45 * thick); dot(pin, "card", 0.85 * thick); });
    }
    pieces.sort((a, b) => a.depth - b.depth).forEach(piece => piece.paint());

    const time = film.start + share * (film.end - film.start);
    slider.value = share;
    button.textContent = playing ? "Pause" : "Play";
    clock.textContent = film.caption || time.toFixed(film.end - film.start < 1 ? 3 : 2).replace(/^-(?=[0.]+$)/, "") + " s" + (film.slowed > 1 ? `, ${film.slowed}× slower` : "");
    for (const plot of plots) {
      const place = (time - plot.dataset.start) / (plot.dataset.end - plot.dataset.start), cursor = plot.querySelector(".cursor");
      cursor.hidden = !(place >= 0 && place <= 1);
      cursor.style.left = 100 * place + "%";
    }
  }

  function advance(now) {
    if (playing && before !== null) {
      share = (share + (now - before) / (1000 * film.slowed * (film.end - film.start))) % 1;
      draw();
    }
    before = now;
    requestAnimationFrame(advance);
  }

  const hold = at => { playing = false; share = Math.min(Math.max(at, 0), 1); draw(); };
  button.onclick = () => { playing = !playing; draw(); };
  slider.oninput = () => hold(+slider.value);
  for (const plot of plots) {
    plot.onclick = event => {
      const { left, width } = plot.getBoundingClientRect(), [start, end] = [+plot.dataset.start, +plot.dataset.end];
      hold((start + (end - start) * (event.clientX - left) / width - film.start) / (film.end - film.start));
    };
  }
  if (!film.flat) {
    canvas.style.cursor = "grab";
    canvas.title = "Drag to turn the view";
    canvas.onpointermove = event => {
      if (!event.buttons) return;
      view.turn += event.movementX / 120;
      view.tip = Math.min(Math.max(view.tip + event.movementY / 120, 0), Math.PI / 2);
      draw();
    };
  }
  new ResizeObserver(draw).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").onchange = draw;
  requestAnimationFrame(advance);
})();
