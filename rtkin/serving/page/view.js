// The mechanism as it is now: the reports' drawing, with a grid, the axes and the line of sight.

import { byId, chooser, setProperty, setText } from "./dom.js";
import { Scene } from "./scene.js";
import { roundUp, significant } from "./units.js";

const IDENTITY = [1, 0, 0, 0, 1, 0, 0, 0, 1];
const TRAIL_SECONDS = 6;
// In units of the mechanism's size. This is under half a pixel, so the noise of an encoder causes no drawing.
const VISIBLE_CHANGE = 1.5e-3;

const rotate = (r, [x, y, z]) => [0, 3, 6].map(i => r[i] * x + r[i + 1] * y + r[i + 2] * z);
const add = (a, b) => a.map((x, i) => x + b[i]);

export class View {
  #poses = null;
  #base;
  #trail = [];
  #pending = false;

  constructor(geometry) {
    this.geometry = geometry;
    if (!geometry) {
      setText(byId("view-note"), "This mechanism has no outline to draw.");
      return;
    }
    // A gimbal is drawn in the world, where its line of sight has a bearing. Others are drawn in the base's axes.
    this.#base = geometry.sight ? geometry.mounting.flat() : IDENTITY;
    const reach = geometry.reach.map(point => rotate(this.#base, point));
    this.scene = new Scene(byId("view"), geometry, reach, () => this.#redraw());
    this.extent = [0, 1].map(axis => [Math.min, Math.max].map(pick => pick(...reach.map(point => point[axis]))));
    this.step = roundUp(geometry.size / 5) / geometry.size;
    this.traced = geometry.sight ? [[geometry.sight.link, geometry.sight.line[1], "fail"]]
      : geometry.links.flatMap(({ traced, colour }, link) => traced.map(point => [link, point, colour]));
    const { turn, tip } = this.scene.view;
    const views = geometry.flat ? [] : [["3D", [turn, tip]], ["Front", [0, 0]], ["Side", [-Math.PI / 2, 0]], ["Top", [0, Math.PI / 2]]];
    if (views.length) chooser(byId("views"), views, angles => { this.scene.look(...angles); this.#redraw(); });
  }

  update(time, poses, attitude) {
    if (!this.geometry) return;
    const { sight, size } = this.geometry;
    const scale = sight ? "Dashed: line of sight" : `Grid: ${significant(1000 * this.step * size)} mm`;
    setText(byId("view-note"), poses ? scale : "The drives' readings give no position that can be drawn.");
    setProperty(byId("view"), "className", poses ? "" : "outdated");
    if (!poses) return;
    const base = sight && attitude ? attitude.flat() : this.#base;
    const before = [this.#poses ?? [], this.#base].flat(2);
    const moved = [poses, base].flat(2).some((value, i) => !(Math.abs(value - before[i]) < VISIBLE_CHANGE));
    const length = this.#trail.length;
    this.#trail = this.#trail.filter(entry => entry.time > time - TRAIL_SECONDS);
    if (moved) {
      [this.#poses, this.#base] = [poses, base];
      this.#trail.push({ time, points: this.traced.map(([link, point]) => this.#carrier(link)(point)) });
    }
    if (moved || length !== this.#trail.length) this.#redraw();
  }

  #carrier(link) {
    const pose = this.#poses[link], origin = pose.slice(9);
    return point => rotate(this.#base, add(rotate(pose, point), origin));
  }

  #redraw() {
    if (this.#pending) return;
    this.#pending = true;
    requestAnimationFrame(() => { this.#pending = false; this.#draw(); });
  }

  #draw() {
    const { scene, geometry: { links, sight } } = this;
    scene.clear();
    sight ? this.#drawCompass() : this.#drawGrid();
    this.#drawAxes();
    if (!this.#poses) return;
    this.traced.forEach(([, , colour], i) => scene.line(this.#trail.map(entry => entry.points[i]), colour, 1.3, 0.45));
    scene.drawLinks(links.map((_, i) => this.#carrier(i)));
    if (sight) {
      const line = sight.line.map(this.#carrier(sight.link));
      scene.pen.setLineDash([7, 6]);
      scene.line(line, "fail", 2);
      scene.pen.setLineDash([]);
      scene.dot(scene.onScreen(line[1]), "fail", 9);
    }
  }

  #drawGrid() {
    const { scene, step } = this, z = this.geometry.flat ? 0 : scene.floor;
    const [xs, ys] = this.extent.map(([low, high]) => [Math.floor(low / step), Math.ceil(high / step)]);
    for (let i = xs[0]; i <= xs[1]; i++) scene.line(ys.map(k => [i * step, k * step, z]), "rule", 1);
    for (let k = ys[0]; k <= ys[1]; k++) scene.line(xs.map(i => [i * step, k * step, z]), "rule", 1);
  }

  #drawCompass() {
    const { scene } = this, radius = 0.75 * Math.max(...this.extent.flat().map(Math.abs));
    const at = (turns, share = 1) => [...[Math.sin, Math.cos].map(part => share * radius * part(2 * Math.PI * turns)), scene.floor];
    scene.line(Array.from({ length: 49 }, (_, i) => at(i / 48)), "ground", 1, 0.4);
    if (scene.view.tip > 0.15) [..."NESW"].forEach((letter, i) => this.#label(letter, scene.onScreen(at(i / 4, 1.12))));
  }

  // The base's axes, in a corner.
  #drawAxes() {
    const { scene } = this, corner = [38, scene.height - 36];
    [..."xyz"].forEach((letter, i) => {
      const [right, up] = scene.project(rotate(this.#base, IDENTITY.slice(3 * i, 3 * i + 3)));
      if (Math.hypot(right, up) < 0.2) return;
      scene.stroke([corner, add(corner, [22 * right, -22 * up])], "soft", 1.2);
      this.#label(letter, add(corner, [30 * right, -30 * up]));
    });
  }

  #label(text, [x, y]) {
    const style = { fillStyle: this.scene.colour("soft"), globalAlpha: 1, font: "12px system-ui, sans-serif" };
    Object.assign(this.scene.pen, style, { textAlign: "center", textBaseline: "middle" }).fillText(text, x, y);
  }
}
