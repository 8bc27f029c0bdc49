// The table of incidents, or of a fit's outlying cells.

const PAGE = 200;

function lasted({ length, reason }) {
  if (length === null) return "ongoing";
  const rows = counted(length, "row");
  return reason === "new_normal" ? element("span", { title: `Accepted after ${rows}` }, "new normal") : rows;
}

function tableColumns(stream, isFit) {
  const names = (incident) => incident.channels.map((channel) => stream.channels[channel]);
  const blamed = (incident) => {
    const [first, ...others] = names(incident);
    return element(
      "span",
      { title: names(incident).join(", ") },
      element("b", {}, first),
      others.map((name) => `, ${name}`).join(""),
    );
  };
  const kind = (incident) => ofKind(element("span", { className: "kind" }, incident.kind), incident.kind);
  const timed = stream.incidents.some((incident) => known(incident.time));
  const numeric = { className: "number", descending: true };
  return [
    {
      title: timed ? "Time (UTC)" : "Row",
      key: (i) => i.row,
      cell: (i) => (timed ? stream.when(i.row, i.time) : whole(i.row)),
    },
    !isFit && { title: "Kind", key: (i) => i.kind, cell: kind },
    { title: "Channel", className: "channel", key: (i) => names(i)[0], cell: blamed },
    {
      ...numeric,
      title: "Read",
      key: (i) => Number(i.observed ?? -Infinity),
      cell: (i) => number(i.observed, i.expected),
    },
    {
      ...numeric,
      title: "Expected",
      key: (i) => Number(i.expected ?? -Infinity),
      cell: (i) => number(i.expected, i.observed),
    },
    { ...numeric, title: "σ", key: (i) => Math.abs(i.sigmas), cell: (i) => sigmas(i.sigmas) },
    isFit && { ...numeric, title: "Probability", key: (i) => i.probability, cell: (i) => chance(i.probability) },
    !isFit && { ...numeric, title: "Open for", key: (i) => i.length ?? Infinity, cell: lasted },
  ].filter(Boolean);
}

class Table {
  constructor(view) {
    this.view = view;
    this.columns = tableColumns(view.stream, view.isFit);
    this.sortBy(this.columns.find((column) => column.title === "σ"));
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

  line(incident) {
    const cells = this.columns.map(({ className = "", cell }) => element("td", { className }, cell(incident)));
    const line = element("tr", { tabIndex: 0, ariaCurrent: incident === this.view.chosen }, ...cells);
    line.onclick = () => {
      for (const other of line.parentNode.children) other.ariaCurrent = other === line;
      this.view.choose(incident);
    };
    line.onkeydown = (event) => event.key === "Enter" && line.click();
    return line;
  }

  draw() {
    const { incidents, stream, kind, noun } = this.view;
    const [{ key }, sign] = [this.sorted, this.descending ? -1 : 1];
    const sorted = incidents.toSorted((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b))));
    $("#incidents thead tr").replaceChildren(...this.columns.map((column) => this.heading(column)));
    $("#incidents tbody").replaceChildren(...sorted.slice(0, this.limit).map((incident) => this.line(incident)));
    $("#more").hidden = sorted.length <= this.limit;
    const total = kind ? stream.counts[kind] : totalOf(stream);
    $("#incidents table").hidden = !sorted.length;
    Object.assign($("#incidents .empty"), { hidden: total > 0, textContent: `No ${noun}s.` });
    const hint = sorted.length && stream.charted ? "Select a line to zoom in on it" : "";
    $("#incidents .hint").textContent =
      sorted.length < total ? `The largest ${whole(sorted.length)} of ${whole(total)}` : hint;
  }
}

function totalOf(stream) {
  return Object.values(stream.counts).reduce((sum, count) => sum + count, 0);
}
