// A stream's segments, and their merging into the columns that a chart has room for.

async function inflate([itemSize, text]) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const inflated = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new (itemSize === 4 ? Float32Array : Float64Array)(await new Response(inflated).arrayBuffer());
}

/** How many of the sorted `values` are below `target`. */
function rank(values, target) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < target) low = middle + 1;
    else high = middle;
  }
  return low;
}

class Stream {
  static async open(described) {
    const entries = Object.entries(described.arrays ?? {}).map(async ([name, data]) => [name, await inflate(data)]);
    return new Stream(described, Object.fromEntries(await Promise.all(entries)));
  }

  constructor(described, fields) {
    Object.assign(this, described, { fields, charted: "low" in fields });
    this.writeTime = timeWriter(fields.first_time ?? this.incidents.map((incident) => incident.time));
    if (!this.charted) return;
    this.length = fields.first_row.length;
    fields.high = fields.high.map((high, i) => (Number.isNaN(high) ? fields.low[i] : high));
    this.firstScored = fields.probability.reduce(
      (first, p, i) => (known(p) ? Math.min(first, i % this.length) : first),
      this.length,
    );
    this.useAxis(this.ordered && this.length > 1 ? "time" : "row");
  }

  useAxis(axis) {
    const [first, last] = [this.fields[`first_${axis}`], this.fields[`last_${axis}`]];
    const [end, steps] = [this.length - 1, Math.max(this.rows - 1, 1)];
    const half = (last[end] - first[0]) / steps / 2 || 0.5;
    Object.assign(this, { axis, first, last, extent: [first[0] - half, last[end] + half] });
    // Segments meet halfway between their rows.
    this.edges = Float64Array.from([...first, 0], (start, i) => (start + last[i - 1]) / 2);
    [this.edges[0], this.edges[end + 1]] = this.extent;
  }

  /** Carry a place from one axis to another, by a straight line where rows are merged. */
  convert(place, from, to) {
    const { [`first_${from}`]: a, [`last_${from}`]: b, [`first_${to}`]: c, [`last_${to}`]: d } = this.fields;
    const i = Math.min(rank(b, place), this.length - 1);
    return c[i] + (d[i] - c[i]) * clamp((place - a[i]) / (b[i] - a[i]) || 0, 0, 1);
  }

  placeOf(row) {
    return this.convert(row, "row", this.axis);
  }

  rowAt(place) {
    return Math.round(this.convert(place, this.axis, "row"));
  }

  when(row, time) {
    return known(time) ? this.writeTime(time) : `row ${whole(row)}`;
  }

  /** Runs of segments for a range, each at least one of `count` equal parts wide. */
  columns([from, to], count) {
    const part = (to - from) / count;
    const end = Math.min(rank(this.edges, to) + 1, this.length);
    const columns = [];
    for (let i = Math.max(rank(this.edges, from) - 2, 0); i < end; i++) {
      const left = from + Math.floor((this.edges[i] - from) / part) * part;
      if (columns.at(-1)?.left === left) columns.at(-1).last = i;
      else columns.push({ left, first: i, last: i });
    }
    for (const column of columns) {
      column.rows = this.fields.last_row[column.last] - this.fields.first_row[column.first] + 1;
      column.inside = this.last[column.last] >= from && this.first[column.first] <= to;
      column.right = Math.max(this.edges[column.last + 1], column.left + part);
    }
    return columns;
  }

  /** The extremes of one channel in one column. `worst` indexes its largest flagged cell, or is -1. */
  cell(channel, column) {
    const fields = this.fields;
    const cell = { worst: -1 };
    const [first, last] = [channel * this.length + column.first, channel * this.length + column.last];
    const extreme = (name, sign) => {
      const field = fields[name];
      let best = NaN;
      for (let i = first; i <= last; i++) if (sign * field[i] > sign * best || Number.isNaN(best)) best = field[i];
      cell[name] = best;
    };
    for (const name of ["low", "band_low"]) extreme(name, -1);
    for (const name of ["high", "band_high", "probability", "sigmas", "shift_probability", "shift_sigmas"])
      extreme(name, 1);
    if (known(cell.sigmas)) cell.worst = fields.sigmas.indexOf(cell.sigmas, first);
    return cell;
  }

  /** The lines of a tooltip. */
  describe(channel, column) {
    const [f, cell] = [this.fields, this.cell(channel, column)];
    const [row, time] = [f.first_row[column.first], f.first_time[column.first]];
    const lines = [this.channels[channel]];
    if (column.rows > 1) {
      lines.push(`${counted(column.rows, "row")} from ${this.when(row, time)}`);
      lines.push(
        known(cell.low) ? `read ${number(cell.low, cell.high)} to ${number(cell.high, cell.low)}` : "no reading",
      );
    } else {
      const expected = (cell.band_low + cell.band_high) / 2;
      lines.push(known(time) ? `${this.writeTime(time)}, row ${whole(row)}` : `row ${whole(row)}`);
      lines.push(known(cell.low) ? `read ${number(cell.low, expected)}` : "no reading");
      lines.push(known(expected) && `expected ${number(expected, cell.low)}`);
    }
    const most = column.rows > 1 ? "highest " : "";
    lines.push(
      known(cell.probability) ? `${most}probability ${chance(cell.probability)}` : known(cell.low) && "not scored",
    );
    lines.push(known(cell.shift_probability) && `${most}shift probability ${chance(cell.shift_probability)}`);
    if (cell.worst >= 0) {
      const [value, expected] = [f.worst_value[cell.worst], f.worst_expected[cell.worst]];
      const size = `${sigmas(value < expected ? -cell.sigmas : cell.sigmas)}σ`;
      const when = this.when(f.worst_row[cell.worst], f.worst_time[cell.worst]);
      lines.push(
        column.rows > 1 ? `${size} at ${when}: ${number(value, expected)} for ${number(expected, value)}` : size,
      );
    }
    return lines;
  }

  /** The stretches under incidents, by kind, widened to be visible and joined where they then touch. */
  stretches(incidents, [from, to], count) {
    const least = (to - from) / count / 2;
    const byKind = {};
    for (const incident of [...incidents].sort((a, b) => a.row - b.row)) {
      const start = (this.axis === "time" ? incident.time : incident.row) - least;
      const end = incident.length === null ? this.extent[1] : this.placeOf(incident.row + incident.length - 1) + least;
      if (end < from || start > to) continue;
      const stretches = (byKind[incident.kind] ??= []);
      const stop = Math.max(end, start + 2 * least);
      if (stretches.at(-1)?.[1] >= start) stretches.at(-1)[1] = Math.max(stretches.at(-1)[1], stop);
      else stretches.push([start, stop]);
    }
    return byKind;
  }
}
