// The table of incidents, or of a fit's outlying cells. Repeats share a line, which unfolds.

const PAGE = 200;

function lastedCell(stream, incident) {
  const note = incident.is_open ? "still open" : incident.reason === "new_normal" ? "new normal" : "";
  const title = `${counted(incident.length, "row")}${incident.reason === "new_normal" ? ", then taken as normal" : ""}`;
  return element("span", { title }, stream.lasted(incident), note && element("small", {}, note));
}

function channelCell(stream, { channels }) {
  const title = channels.map((channel) => stream.channels[channel]).join(", ");
  const others = channels.slice(1).map((channel) => stream.labels[channel]);
  const words = (stream.labels[channels[0]] ?? "all channels").replace(/^…/, "").split(/(?<=[_./:])(?![^(]*\))|(?<=[a-z])(?=[A-Z])/);
  const lead = element("b", {}, ...words.flatMap((word) => [word, element("wbr")]));
  return element("span", { title }, lead, others.length ? element("small", {}, `with ${others.join(", ")}`) : "");
}

function valueCell(stream, incident, value, other) {
  const [channel] = incident.channels;
  const note = incident.coded ? value === incident.observed && "error code" : known(value) && stream.unit(channel);
  const text = stream.value(channel, value, incident.coded ? null : other);
  return element("span", {}, text, note ? element("small", {}, note) : "");
}

function tableColumns(stream, isFit) {
  const kind = (incident) => ofKind(element("span", { className: "kind" }, incident.kind), incident.kind);
  const timed = stream.incidents.some((incident) => known(incident.time));
  const numeric = { className: "number", descending: true };
  const places = new Map(stream.incidents.map((incident, place) => [incident, place]));
  const values = [
    ["Read", "observed", "expected"],
    ["Expected", "expected", "observed"],
  ].map(([title, own, other]) => ({
    ...numeric,
    title,
    key: (i) => i[own] ?? -Infinity,
    cell: (i) =>
      valueCell(stream, i, ["stuck", "noise"].includes(i.kind) && own === "expected" ? null : i[own], i[other]),
  }));
  return [
    { title: "Rank", className: "rank", key: (i) => places.get(i) },
    {
      title: timed ? "Time (UTC)" : "Row",
      unfolds: true,
      key: (i) => i.row,
      cell: (i) => (timed ? stream.when(i.row, i.time) : whole(i.row)),
    },
    !isFit && { title: "Kind", key: (i) => i.kind, cell: kind },
    {
      title: "Channel",
      className: "channel",
      key: (i) => stream.channels[i.channels[0]] ?? "",
      cell: (i) => channelCell(stream, i),
    },
    ...values,
    { ...numeric, title: "σ", key: (i) => Math.abs(i.sigmas), cell: (i) => sigmas(i.coded ? null : i.sigmas) },
    isFit && { ...numeric, title: "Probability", key: (i) => i.probability, cell: (i) => chance(i.probability) },
    !isFit && { ...numeric, title: "Lasted", key: (i) => i.length, cell: (i) => lastedCell(stream, i) },
  ].filter(Boolean);
}

/** Lists of repeats, in the order of their first members. */
function grouped(incidents) {
  const groups = new Map();
  for (const incident of incidents)
    groups.get(incident.group)?.push(incident) ?? groups.set(incident.group, [incident]);
  return [...groups.values()];
}

class Table {
  constructor(view) {
    this.view = view;
    this.columns = tableColumns(view.stream, view.isFit);
    this.unfolded = new Set();
    this.sortBy(this.columns[0]);
    $("#incidents h2").textContent = view.isFit ? "Outlying cells" : "Incidents";
    $("#more").onclick = () => {
      this.limit += 5 * PAGE;
      this.draw();
    };
  }

  sortBy(column) {
    this.descending = column === this.sorted ? !this.descending : Boolean(column.descending);
    this.sorted = column;
    this.limit = PAGE;
    this.draw();
  }

  heading(column) {
    const heading = element(
      "th",
      { className: column.className ?? "" },
      element("button", { onclick: () => this.sortBy(column) }, column.title),
    );
    if (column === this.sorted) heading.ariaSort = this.descending ? "descending" : "ascending";
    return heading;
  }

  /** The button under a line that stands for `count` more. */
  fold(group, count) {
    const isOpen = this.unfolded.has(group);
    const onclick = (event) => {
      event.stopPropagation();
      if (!this.unfolded.delete(group)) this.unfolded.add(group);
      this.draw();
    };
    const text = `${isOpen ? "▾" : "▸"} ${whole(count)} more like it`;
    return element("button", { className: "fold", ariaExpanded: isOpen, onclick }, text);
  }

  line({ incident, rank, repeats }) {
    const cells = this.columns.map(({ className = "", cell = () => String(rank ?? "") }) =>
      element("td", { className }, cell(incident)),
    );
    if (repeats) cells[1].append(this.fold(incident.group, repeats));
    const className = [rank ? "" : "repeat", incident.doubted ? "doubted" : ""].join(" ").trim();
    const line = element("tr", { className, tabIndex: 0, ariaCurrent: incident === this.view.chosen }, ...cells);
    line.onclick = () => {
      for (const other of line.parentNode.children) other.ariaCurrent = other === line;
      this.view.choose(incident);
    };
    line.onkeydown = (event) => event.key === "Enter" && event.target === line && line.click();
    return line;
  }

  /** In order of time every incident has its own line. A group's rank is that of its most important member. */
  lines(incidents) {
    const ranks = new Map(grouped(this.view.stream.incidents).map(([{ group }], place) => [group, place + 1]));
    const [{ key, unfolds }, sign] = [this.sorted, this.descending ? -1 : 1];
    const sorted = incidents.toSorted((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b))));
    return (unfolds ? sorted.map((incident) => [incident]) : grouped(sorted)).flatMap(([incident, ...rest]) => [
      { incident, rank: ranks.get(incident.group), repeats: rest.length },
      ...(this.unfolded.has(incident.group) ? rest.map((repeat) => ({ incident: repeat })) : []),
    ]);
  }

  draw() {
    const { incidents, stream, kind, noun } = this.view;
    const lines = this.lines(incidents);
    $("#incidents thead tr").replaceChildren(...this.columns.map((column) => this.heading(column)));
    $("#incidents tbody").replaceChildren(...lines.slice(0, this.limit).map((line) => this.line(line)));
    $("#more").hidden = lines.length <= this.limit;
    const total = kind ? stream.counts[kind] : totalOf(stream);
    $("#incidents table").hidden = !lines.length;
    Object.assign($("#incidents .empty"), { hidden: total > 0, textContent: `No ${noun}s.` });
    const hint = lines.length && stream.charted ? "Select a line to zoom in on it" : "";
    $("#incidents .hint").textContent =
      incidents.length < total ? `The most important ${whole(incidents.length)} of ${whole(total)}` : hint;
  }
}

function totalOf(stream) {
  return Object.values(stream.counts).reduce((sum, count) => sum + count, 0);
}
