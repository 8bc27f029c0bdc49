// The map of probabilities: a line for each channel, under a lane of incidents.

const MAP_TOP = 22;
const LANE = 14;
const COLUMN_PIXELS = 3;
const LINES_IN_SIGHT = 29;

/** 0 to 1 is the probability. Above 1 the distance takes over, or every sure outlier would look alike. */
function heat(probability, distance) {
  if (!known(probability)) return null;
  return probability + (probability > 0.99 ? clamp(Math.log(distance / 5) / Math.log(30 / 5) || 0, 0, 1) : 0);
}

function warmUpLabel({ stream, range: [from, to] }, pixels, lines) {
  const end = Math.min(stream.edges[stream.firstScored], to);
  if ((pixels * (end - from)) / (to - from) < 60) return [];
  return [
    {
      text: "warm-up",
      x: (end - from) / (to - from) / 2,
      y: (Math.min(lines, LINES_IN_SIGHT) - 1) / 2,
      xref: "paper",
      xanchor: "center",
      showarrow: false,
    },
  ];
}

function drawMap(view) {
  const { stream } = view;
  // A map that scrolls must not keep an incident out of sight.
  const shown = view.shown.length > LINES_IN_SIGHT ? view.ranked : view.shown;
  const plot = $("#map");
  const rowHeight = clamp(Math.floor(180 / shown.length), 13, 24);
  const height = rowHeight * Math.max(shown.length, 1) + LANE;
  plot.style.height = `${MAP_TOP + height}px`;
  $("#map-names").style.width = `${MARGIN.l}px`;
  $("#map-names").style.setProperty("--row", `${rowHeight}px`);
  $("#map-names").replaceChildren(
    ...shown.map((channel) => {
      const name = stream.channels[channel];
      return element("button", { title: name, onclick: () => view.strips.reveal(channel) }, name);
    }),
  );
  const count = innerPixels(plot) / COLUMN_PIXELS;
  const columns = stream.columns(view.range, count);
  const prefix = view.model === "baseline" ? "shift_" : "";
  const map = {
    type: "heatmap",
    x: [...columns.map((column) => column.left), columns.at(-1).right].map((place) => plotted(stream, place)),
    y: [...shown.keys(), shown.length].map((line) => line - 0.5),
    z: shown.map((channel) =>
      columns.map((column) => {
        const cell = stream.cell(channel, column);
        return heat(cell[`${prefix}probability`], cell[`${prefix}sigmas`]);
      }),
    ),
    zmin: 0,
    zmax: 2,
    colorscale: [
      [0, colour("calm")],
      [0.25, colour("maybe")],
      [0.5, colour("sure")],
      [1, colour("extreme")],
    ],
    showscale: false,
    ygap: 1,
    hoverinfo: "none",
  };
  const fixed = { visible: false, fixedrange: true };
  const layout = {
    margin: { ...MARGIN, t: MAP_TOP, b: 0 },
    annotations: warmUpLabel(view, innerPixels(plot), shown.length),
    xaxis: { ...xAxis(view), side: "top", anchor: "y2", showgrid: false },
    yaxis: { ...fixed, range: [shown.length - 0.5, -0.5], domain: [0, 1 - LANE / height] },
    yaxis2: { ...fixed, range: [-0.5, 1.25], domain: [1 - LANE / height, 1] },
  };
  // The lane is drawn even when empty, because the axis hangs from it.
  const lane = [{ x: [], y: [], yaxis: "y2" }, ...incidentTraces(view, view.incidents, count, 1)];
  const describe = ({ pointIndex: [line, column] }) => stream.describe(shown[line], columns[column]);
  return draw(plot, view, [map, ...lane], layout, describe);
}
