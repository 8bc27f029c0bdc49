// What the map and the channels' charts share: their axis of time or rows, zoom and tooltips.

const MARGIN = { l: 92, r: 8 };
const PLOT_CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };

/** Leave room on the left for the channels' names, within reason. */
function fitMargin(names) {
  const longest = Math.max(...names.map((name) => name.length));
  MARGIN.l = Math.round(Math.max(64, Math.min(10 + 6.5 * longest, 0.25 * $("#map").clientWidth)));
}

const innerPixels = (plot) => Math.max(plot.clientWidth - MARGIN.l - MARGIN.r, 60);

/** Plotly would read a number on an axis of time in the browser's zone, but leaves text alone. */
const plotted = (stream, place) => (stream.axis === "time" ? isoTime(place) : place);

function fromPlotted(stream, value) {
  if (stream.axis !== "time") return value;
  const [day, clock = "00:00"] = value.split(" ");
  return Date.parse(`${day}T${clock.length === 2 ? `${clock}:00` : clock.slice(0, 12)}Z`);
}

function baseLayout(plot) {
  return {
    width: plot.clientWidth,
    height: plot.clientHeight,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: getComputedStyle(document.body).fontFamily, size: 10, color: colour("muted") },
    showlegend: false,
  };
}

function xAxis({ stream, range }) {
  const byRow = { type: "linear", tickformat: ",~f", exponentformat: "none" };
  const formats = [
    [1000, "%H:%M:%S.%L"],
    [60000, "%H:%M:%S"],
    [43200000, "%-d %b %H:%M"],
    [1209600000, "%-d %b"],
    ["M6", "%b %Y"],
    [null, "%Y"],
  ];
  const tickformatstops = formats.map(([most, value], i) => ({
    dtickrange: [formats[i - 1]?.[0] ?? null, most],
    value,
  }));
  return {
    ...(stream.axis === "time" ? { type: "date", tickformatstops } : byRow),
    range: range.map((place) => plotted(stream, place)),
    nticks: clamp(Math.round(innerPixels($("#map")) / 95), 3, 12),
    tickangle: 0,
    gridcolor: colour("rule"),
    zeroline: false,
  };
}

/** One filled trace for each kind, on a second y axis that runs from 0 to 1. */
function incidentTraces(view, incidents, count, opacity) {
  return Object.entries(view.stream.stretches(incidents, view.range, count)).map(([kind, stretches]) => ({
    name: kind,
    x: stretches.flatMap((ends) => {
      const [a, b] = ends.map((place) => plotted(view.stream, place));
      return [a, a, b, b, a, null];
    }),
    y: stretches.flatMap(() => [0, 1, 1, 0, 0, null]),
    yaxis: "y2",
    mode: "none",
    fill: "toself",
    fillcolor: colour(kind),
    opacity,
    hoverinfo: "skip",
  }));
}

/** Draw, and on the first time connect the plot to the view. `describe` gives a hovered point's tooltip. */
async function draw(plot, view, traces, layout, describe) {
  const isNew = !plot.data;
  Object.assign(plot, { describe, view });
  await Plotly.react(plot, traces, { ...baseLayout(plot), ...layout }, PLOT_CONFIG);
  if (!isNew || !plot.on) return;
  plot.on("plotly_hover", ({ event, points }) => showTooltip(event, plot.describe(points[0])));
  plot.on("plotly_unhover", hideTooltip);
  plot.on("plotly_relayout", (change) => {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (ends.every((end) => end !== undefined)) plot.view.zoom(ends.map((end) => fromPlotted(plot.view.stream, end)));
  });
  plot.on("plotly_doubleclick", () => plot.view.zoom(plot.view.stream.extent));
}
