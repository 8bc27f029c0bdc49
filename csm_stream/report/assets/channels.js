// A chart for each channel, drawn only while it is near the screen.

const REACH = 10;

/** All readings, but no further than REACH times the span of the usual ones: one wild value must not flatten them. */
function verticalRange(cells) {
  const sorted = (...names) =>
    Float64Array.from(names.flatMap((name) => cells.map((cell) => cell[name])).filter(Number.isFinite)).sort();
  const [readings, all] = [sorted("low", "high"), sorted("low", "high", "band_low", "band_high")];
  if (!all.length) return [0, 1];
  const [low, high] = [0.02, 0.98].map((share) => all[Math.round(share * (all.length - 1))]);
  const reach = high > low ? REACH * (high - low) : Infinity;
  const from = Math.max(Math.min(readings[0] ?? low, low), low - reach, -1e300);
  const to = Math.min(Math.max(readings.at(-1) ?? high, high), high + reach, 1e300);
  const pad = 0.12 * (to - from) || 0.05 * Math.abs(to) || 1;
  return [from - pad, to + pad];
}

/** Closed outlines, one for each run of columns for which `ends` gives a low and a high. */
function outline(columns, ends) {
  const points = [];
  let [upper, lower] = [[], []];
  for (let i = 0; i <= columns.length; i++) {
    const [low, high] = i < columns.length ? ends(i) : [null, null];
    if (known(low)) {
      for (const x of columns[i].places) {
        upper.push([x, high]);
        lower.push([x, low]);
      }
    } else if (upper.length) {
      points.push(...upper, ...lower.reverse(), [null, null]);
      [upper, lower] = [[], []];
    }
  }
  return points;
}

/** A line through single rows, and from the lowest to the highest reading of merged ones. */
function readingLine(columns, cells, limited) {
  let before = 0;
  return cells.flatMap(({ low, high }, i) => {
    if (columns[i].wide || !known(low)) return [[columns[i].middle, null]];
    const ends = Math.abs(before - low) < Math.abs(before - high) ? [low, high] : [high, low];
    before = ends[1];
    return ends.slice(low === high ? 1 : 0).map((value) => [columns[i].middle, limited(value)]);
  });
}

function flaggedCells(stream, cells, [bottom, top]) {
  const flagged = cells.filter((cell) => cell.worst >= 0);
  const values = flagged.map((cell) => stream.fields.worst_value[cell.worst]);
  const inset = 0.05 * (top - bottom);
  const weights = flagged.map((cell) => clamp(Math.log(cell.sigmas / 3) / Math.log(5), 0, 1));
  return {
    name: "flagged",
    x: flagged.map((cell) => plotted(stream, stream.fields[`worst_${stream.axis}`][cell.worst])),
    y: values.map((value) => clamp(value, bottom + inset, top - inset)),
    mode: "markers",
    marker: {
      color: colour("spike"),
      size: weights.map((weight) => 5 + 5 * weight),
      opacity: weights.map((weight) => 0.7 + 0.3 * weight),
      symbol: values.map((value) => (value > top ? "triangle-up" : value < bottom ? "triangle-down" : "circle")),
      line: { color: colour("card"), width: 0.7 },
    },
    hoverinfo: "skip",
  };
}

function drawChannel(plot, view, channel) {
  const { stream } = view;
  const count = innerPixels(plot) / 1.5;
  const columns = stream.columns(view.range, count);
  for (const column of columns) {
    const [first, last] = [stream.first[column.first], stream.last[column.last]];
    column.middle = plotted(stream, (first + last) / 2);
    // Merged rows that are seen from close by are a block: a line would pass for real readings.
    column.wide = (count * (last - first)) / (view.range[1] - view.range[0]) > 3;
    const ends = column.wide ? [stream.edges[column.first], stream.edges[column.last + 1]] : [(first + last) / 2];
    column.places = ends.map((place) => plotted(stream, place));
  }
  const cells = columns.map((column) => stream.cell(channel, column));
  const range = verticalRange(cells.filter((_, i) => columns[i].inside));
  const span = range[1] - range[0];
  const limited = (value) => (known(value) ? clamp(value, range[0] - span, range[1] + span) : null);
  const trace = (name, points, style) => ({
    name,
    x: points.map(([x]) => x),
    y: points.map(([, y]) => y),
    mode: "lines",
    hoverinfo: "skip",
    ...style,
  });
  const area = (name, ends, fillcolor) =>
    trace(
      name,
      outline(columns, (i) => ends(i).map(limited)),
      { mode: "none", fill: "toself", fillcolor },
    );
  const along = (height) => cells.map((cell, i) => [columns[i].middle, height(cell, columns[i])]);
  const lonely = (i) => known(cells[i].low) && ![cells[i - 1], cells[i + 1]].some((cell) => known(cell?.low ?? null));
  const incidents = view.incidents.filter(
    ({ kind, channels }) => !["spike", "outlier"].includes(kind) && channels.includes(channel),
  );
  const traces = [
    area("band", (i) => [cells[i].band_low, cells[i].band_high], colour("band")),
    area(
      "merged readings",
      (i) => (columns[i].wide ? [cells[i].low, cells[i].high] : [null]),
      `${colour("reading")}66`,
    ),
    trace(
      "expected",
      along((cell, { rows }) => (rows > 1 ? null : limited((cell.band_low + cell.band_high) / 2))),
      {
        line: { color: colour("expected"), width: 1 },
      },
    ),
    trace("reading", readingLine(columns, cells, limited), {
      line: { color: colour("reading"), width: columns.length > count / 2 ? 0.8 : 1.3 },
    }),
    trace(
      "lone readings",
      along((cell) => limited(cell.low)).filter((_, i) => lonely(i)),
      {
        mode: "markers",
        marker: { color: colour("reading"), size: 3 },
      },
    ),
    flaggedCells(stream, cells, range),
    trace(
      "hover",
      along(() => range[0]),
      { line: { width: 0 }, hoverinfo: "none" },
    ),
    ...incidentTraces(view, incidents, count, 0.17),
  ];
  const cursor = {
    showspikes: true,
    spikemode: "across",
    spikethickness: -2,
    spikedash: "solid",
    spikecolor: colour("muted"),
  };
  const layout = {
    margin: { ...MARGIN, t: 2, b: 20 },
    hovermode: "x",
    hoverdistance: -1,
    xaxis: { ...xAxis(view), ...cursor },
    yaxis: {
      range,
      fixedrange: true,
      nticks: 5,
      gridcolor: colour("rule"),
      zeroline: false,
      ticklabelstandoff: 5,
      exponentformat: "e",
      minexponent: 6,
    },
    yaxis2: { range: [0, 1], overlaying: "y", visible: false, fixedrange: true },
  };
  return draw(plot, view, traces, layout, ({ pointIndex }) => stream.describe(channel, columns[pointIndex]));
}

class Strips {
  constructor(view) {
    this.view = view;
    this.near = new Set();
    this.all = view.stream.channels.map((name, channel) => {
      const plot = element("div", { className: "plot" });
      const heading = element(
        "h3",
        { title: name },
        element("bdi", {}, name),
        element("span", { className: "hint" }, this.remark(channel)),
      );
      return Object.assign(element("div", { className: "strip" }, heading, plot), { channel, plot });
    });
    $("#channels").replaceChildren(...this.all);
    this.observer = new IntersectionObserver((entries) => this.moved(entries), { rootMargin: "200px" });
    for (const strip of this.all) this.observer.observe(strip);
  }

  remark(channel) {
    const { stream } = this.view;
    if (!known(stream.cell(channel, { first: 0, last: stream.length - 1 }).probability)) return "not scored";
    const count = stream.incidents.filter((incident) => incident.channels.includes(channel)).length;
    return count ? counted(count, this.view.noun) : "";
  }

  moved(entries) {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting) this.near.add(target);
      else if (this.near.delete(target)) Plotly.purge(target.plot);
    }
    for (const strip of this.near) if (!strip.plot.data) drawChannel(strip.plot, this.view, strip.channel);
  }

  draw() {
    const places = new Map(this.view.ranked.map((channel, place) => [channel, place]));
    for (const strip of this.all) {
      strip.hidden = !places.has(strip.channel);
      strip.style.order = places.get(strip.channel) ?? 0;
    }
    const visible = [...this.near].filter((strip) => !strip.hidden);
    return Promise.all(visible.map((strip) => drawChannel(strip.plot, this.view, strip.channel)));
  }

  reveal(channel) {
    this.all[channel].scrollIntoView({ block: "nearest" });
  }

  close() {
    this.observer.disconnect();
    for (const strip of this.near) Plotly.purge(strip.plot);
  }
}
