// Draws each chart, and keeps its heights and labels suited to what is in view.
"use strict";

const CONFIG = {
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtons: [["zoom2d", "pan2d", "toImage"]],
  toImageButtonOptions: { format: "svg", filename: "fit" },
  doubleClick: false,
  showTips: false,
  responsive: true,
  typesetMath: false,
};
const ARRAYS = { f4: Float32Array, f8: Float64Array };
const PADDING = 0.05; // of the curves' height
const LABEL_SPACING = 14; // pixels
const CHARACTER_WIDTH = 6.5; // pixels
const MOST_HEADROOM = 0.35; // of the panel, for labels
const FEW_MARKS = 15; // of more, only those whose peaks can be seen are labelled
const FAINTEST_LABELLED = 0.03; // of the tallest peak in view
const LABEL_COLOUR = "#0072b2";

function decoded({ dtype, bdata }) {
  return new ARRAYS[dtype](Uint8Array.from(atob(bdata), (c) => c.charCodeAt(0)).buffer);
}

// The lowest and highest value of these traces between two places, with 0 among them.
function extent(traces, low, high) {
  let [bottom, top] = [0, 0];
  for (const { x, y } of traces) {
    for (let i = 0; i < x.length; i++) {
      // A segment counts if it reaches into view, as at a zoom between two points.
      const next = x[i + 1] ?? x[i];
      if (Math.max(x[i], next) >= low && Math.min(x[i], next) <= high) {
        bottom = Math.min(bottom, y[i]);
        top = Math.max(top, y[i]);
      }
    }
  }
  return [bottom, top];
}

class Chart {
  constructor(element) {
    this.element = element;
    this.plot = element.querySelector(".plot");
    this.menu = element.querySelector("select");
    this.sources = element.querySelectorAll("script");
  }

  async start() {
    await this.draw();
    this.plot.on("plotly_relayout", (change) => this.follow(change));
    this.plot.on("plotly_restyle", () => this.show(this.range));
    this.plot.on("plotly_doubleclick", () => this.show(this.firstRange));
    this.menu.addEventListener("change", () => this.draw(this.range));
    for (const button of this.element.querySelectorAll("button")) {
      button.addEventListener("click", () => this.act(button.dataset.action));
    }
    this.element.dataset.ready = "";
  }

  get range() {
    return [...this.plot.layout.xaxis.range];
  }

  async draw(range) {
    const { data, layout, marks, whole } = JSON.parse(this.sources[this.menu.selectedIndex].text);
    for (const trace of data) [trace.x, trace.y] = [decoded(trace.x), decoded(trace.y)];
    Object.assign(this, { marks, whole, firstRange: [...layout.xaxis.range] });
    await Plotly.react(this.plot, data, layout, CONFIG);
    await this.show(range ?? this.firstRange);
  }

  act(action) {
    const [left, right] = this.range;
    const heights = this.plot.layout.yaxis.range;
    if (action === "reset") this.show(this.firstRange);
    if (action === "whole") this.show(this.whole);
    if (action === "taller") this.show(this.range, heights.map((y) => y / 2));
    if (action === "shorter") this.show(this.range, heights.map((y) => y * 2));
    if (action === "wider") {
      const [low, high] = [Math.min(...this.whole), Math.max(...this.whole)];
      const ends = [left - (right - left) / 2, right + (right - left) / 2];
      this.show(ends.map((x) => Math.min(Math.max(x, low), high)));
    }
  }

  // After the reader's own zoom, pan or resizing. Heights that the reader set are kept.
  follow(change) {
    const changed = (axis) => Object.keys(change).some((key) => key.startsWith(`${axis}.range[`));
    const kept = (axis) => (changed(axis) || !changed("xaxis") ? this.plot.layout[axis].range : null);
    if (["xaxis", "yaxis"].some(changed) || change.autosize) {
      this.show(this.range, kept("yaxis"), kept("yaxis2"));
    }
  }

  show(range, heights, residualHeights) {
    const isLogarithmic = this.plot.layout.xaxis.type === "log";
    const [low, high] = range.map((x) => (isLogarithmic ? 10 ** x : x)).sort((a, b) => a - b);
    const shown = this.plot.data.filter((trace) => trace.visible !== "legendonly");
    const curves = shown.filter((trace) => !trace.yaxis);
    const labels = this.labels(curves, low, high);
    const [under, over] = extent(shown.filter((trace) => trace.yaxis), low, high);
    const reach = (1 + 2 * PADDING) * Math.max(-under, over) || 1;
    heights ??= this.heights(extent(curves, low, high), labels);
    return Plotly.relayout(this.plot, {
      "xaxis.range": [...range],
      "yaxis.range": [...heights],
      "yaxis2.range": [...(residualHeights ?? [-reach, reach])],
      annotations: labels.map((label) => this.annotation(label, heights)),
    });
  }

  // From the most important down, the marks that have room, each with the curves' top under it.
  labels(curves, low, high) {
    const { l, r } = this.plot.layout.margin;
    const spacing = (LABEL_SPACING * (high - low)) / (this.plot.clientWidth - l - r);
    const tallest = extent(curves, low, high)[1];
    const faintest = this.marks.length > FEW_MARKS ? FAINTEST_LABELLED * tallest : 0;
    const chosen = [];
    for (const mark of this.marks) {
      const hasRoom = chosen.every(({ x }) => Math.abs(x - mark.x) > spacing);
      if (low < mark.x && mark.x < high && hasRoom) {
        const top = extent(curves, mark.x - spacing / 2, mark.x + spacing / 2)[1];
        if (top >= faintest) chosen.push({ ...mark, top });
      }
    }
    return chosen;
  }

  // The share of the panel's height that a label takes.
  shareOf(label) {
    const { margin, yaxis } = this.plot.layout;
    const height = this.plot.clientHeight - margin.t - margin.b;
    const panel = height * (yaxis.domain[1] - yaxis.domain[0]);
    return Math.min((CHARACTER_WIDTH * (label.length + 2)) / panel, MOST_HEADROOM);
  }

  heights([lowest, highest], labels) {
    const padding = PADDING * (highest - lowest) || 1;
    const bottom = lowest - padding;
    const tops = labels.map((label) => bottom + (label.top - bottom) / (1 - this.shareOf(label)));
    return [bottom, Math.max(highest + padding, ...tops)];
  }

  annotation(label, [bottom, top]) {
    return {
      x: label.x,
      y: Math.min(label.top, top - this.shareOf(label) * (top - bottom)),
      text: label.label,
      hovertext: label.hint,
      textangle: -90,
      yanchor: "bottom",
      yshift: 3,
      showarrow: false,
      font: { size: 11, color: LABEL_COLOUR },
    };
  }
}

let chartAbove;
for (const element of document.querySelectorAll(".chart, tr[data-zoom]")) {
  if (element.matches(".chart")) {
    chartAbove = new Chart(element);
    chartAbove.start();
    continue;
  }
  const chart = chartAbove;
  const visit = () => {
    if (!getSelection().isCollapsed) return; // the reader is copying numbers
    chart.show(element.dataset.zoom.split(" ").map(Number));
    chart.element.scrollIntoView({ behavior: "smooth", block: "nearest" });
  };
  element.addEventListener("click", visit);
  element.addEventListener("keydown", (event) => event.key === "Enter" && visit());
}
