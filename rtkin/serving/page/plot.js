// One rolling plot on a canvas, with its legend. It scales itself to the data, and shows the limits that fall in range.

import { element, setText } from "./dom.js";
import { known, roundUp, significant } from "./units.js";

const MARGIN = { left: 46, right: 8, top: 8, bottom: 18 };

export class Plot {
  // series: { label, colour, value(state), width }. limits: { label, value }, mirrored unless `positive`.
  // `least` is the smallest full scale, so that noise does not fill the plot.
  constructor(box, { unit, series, limits = [], least, positive = false }) {
    Object.assign(this, { unit, series, limits, least, positive, canvas: element("canvas", { role: "img" }) });
    this.canvas.ariaLabel = `${series.map(each => each.label).join(", ")}, in ${unit}, against time`;
    this.values = series.map(() => element("b"));
    const keys = series.map(({ label, colour }, i) => element("span", {}, element("i", { className: colour }), label, " ", this.values[i]));
    const legend = element("figcaption", { className: "legend" }, ...keys);
    box.append(element("figure", {}, element("small", {}, unit), this.canvas, legend));
  }

  // `states` are in the order of time. The plot spans `seconds` up to the last of them.
  draw(states, seconds) {
    const { canvas } = this, { width, height, top, bottom } = canvas.getBoundingClientRect();
    if (!states.length || !width || bottom < 0 || top > innerHeight) return;
    const pixels = [width, height].map(length => Math.round(length * devicePixelRatio));
    if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    const pen = canvas.getContext("2d"), style = getComputedStyle(canvas), colour = name => style.getPropertyValue("--" + name);
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width + 1, height + 1);

    const columns = this.series.map(({ value }) => states.map(value)), end = states.at(-1).time;
    const largest = columns.flat().reduce((most, value) => (known(value) ? Math.max(most, Math.abs(value)) : most), 0);
    const high = roundUp(Math.max(1.05 * largest, this.least)), low = this.positive ? 0 : -high;
    const [left, right] = [MARGIN.left, width - MARGIN.right];
    const x = time => right + (right - left) * (time - end) / seconds;
    const y = value => MARGIN.top + (height - MARGIN.top - MARGIN.bottom) * (high - value) / (high - low);
    const rule = (name, ...ends) => {
      Object.assign(pen, { strokeStyle: colour(name), lineWidth: 1 }).beginPath();
      ends.forEach(point => pen.lineTo(...point.map(value => Math.round(value) + 0.5)));
      pen.stroke();
    };
    const label = (text, name, textAlign, ...at) => Object.assign(pen, { fillStyle: colour(name), textAlign }).fillText(text, ...at);
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "bevel" });

    for (const value of (this.positive ? [0, 0.2, 0.4, 0.6, 0.8, 1] : [-1, -0.5, 0, 0.5, 1]).map(share => share * high)) {
      rule("rule", [left, y(value)], [right, y(value)]);
      label(significant(value), "soft", "right", left - 6, y(value));
    }
    for (const ago of [0, 1, 2, 3, 4, 5].map(i => seconds * i / 5)) {
      rule("rule", [x(end - ago), y(low)], [x(end - ago), y(high)]);
      label(ago ? `−${ago} s` : "now", "soft", ago ? "center" : "right", x(end - ago), height - 7);
    }
    this.series.forEach(({ colour: name, width: lineWidth = 1.3 }, i) => {
      Object.assign(pen, { strokeStyle: colour(name), lineWidth }).beginPath();
      columns[i].forEach((value, k) => {
        const joined = k && known(columns[i][k - 1]) && !states[k].afterGap;
        if (known(value)) joined ? pen.lineTo(x(states[k].time), y(value)) : pen.moveTo(x(states[k].time), y(value));
      });
      pen.stroke();
      const last = columns[i].at(-1);
      setText(this.values[i], known(last) ? significant(Math.round(last / high * 1000) * high / 1000, 2) : "–");
    });
    pen.setLineDash([5, 4]);
    for (const limit of this.limits.filter(({ value }) => known(value) && value <= high)) {
      for (const value of this.positive ? [limit.value] : [limit.value, -limit.value]) rule("fail", [left, y(value)], [right, y(value)]);
      label(limit.label, "fail", "left", left + 4, y(limit.value) + 8);
    }
    pen.setLineDash([]);
  }
}
