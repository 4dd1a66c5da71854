// Plays the links' poses on a canvas, and moves a cursor over the charts of time. scene.js is put before this file.
(() => {
  const box = document.getElementById("animation");
  if (!box) return;
  const [canvas, button, slider, clock] = ["canvas", "button", "input", "output"].map(tag => box.querySelector(tag));
  const film = JSON.parse(box.querySelector("script").textContent);
  const words = new Int16Array(Uint8Array.from(atob(film.poses), c => c.charCodeAt(0)).buffer);
  const plots = [...document.querySelectorAll(".plot[data-start]")];
  let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches, share = 0, before = null;

  const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];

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

  const everyFrame = (link, point) => Array.from({ length: film.frames }, (_, k) => carrier(link, k)(point));
  const trails = film.links.flatMap((link, i) => link.traced.map(point => ({ link, points: everyFrame(i, point) })));
  const reached = film.links.flatMap((link, i) => link.lines.flat().filter((_, k, all) => all.length < 12 || k % 4 === 0)
    .flatMap(point => everyFrame(i, point)));
  const scene = new Scene(canvas, film, reached, draw);

  function draw() {
    scene.clear();
    for (const { link, points } of trails) scene.line(points, link.colour, 1, 0.4);
    scene.drawLinks(film.links.map((_, i) => carrier(i, share * (film.frames - 1))));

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
  requestAnimationFrame(advance);
})();
