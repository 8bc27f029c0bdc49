// The sentences at the top: what was read, what was found, and what the monitor understood.

const sumOf = (cells, name) => cells.reduce((sum, cell) => sum + cell[name], 0);
// No name holds a control character, so this one can mark those that are to stand out.
const MARK = "\x01";
const STEP_ROWS = 10;
const named = (stream, channel) => MARK + stream.labels[channel] + MARK;
const marked = (text) => text.split(MARK).map((part, i) => (i % 2 ? element("b", {}, part) : part));
const capital = (text) => text[0].toUpperCase() + text.slice(1);

function some(names, most = 4) {
  const rest = names.length > most ? [`${names.length - most} more`] : [];
  return new Intl.ListFormat("en-GB").format([...names.slice(0, most), ...rest]);
}

function whatWasRead(stream, report) {
  let text = `${counted(stream.rows, "row")} of ${counted(stream.channels.length, "channel")}`;
  if (stream.timed && stream.rows > 1) {
    const { first_time: first, last_time: last } = stream.fields;
    const ends = [first.reduce((a, b) => Math.min(a, b)), last.reduce((a, b) => Math.max(a, b))];
    text += `, ${ends.map(stream.writeTime).join(" to ")}`;
    text += stream.ordered ? `, as a rule ${duration(stream.step)} apart` : ", with times that repeat or go back";
  }
  const sentences = [text];
  const gaps = (stream.timeline?.gaps ?? []).map((gap) => gap.length + stream.step);
  if (gaps.length) {
    const longest = duration(Math.max(...gaps));
    sentences.push(
      gaps.length > 1 ? `Time has ${counted(gaps.length, "gap")}, of up to ${longest}` : `Time has a gap of ${longest}`,
    );
  }
  const real = stream.totals.filter((_, channel) => !stream.doubted.includes(channel));
  const empty = 1 - sumOf(real, "read") / (stream.rows * real.length);
  if (empty >= 0.01) sentences.push(`${percent(empty)} of the readings are missing`);
  if (report.left_out.length) sentences.push(`Left out: ${some(report.left_out.map(brief))}`);
  if (report.skipped) sentences.push(`${counted(report.skipped, "line")} could not be used`);
  return sentences;
}

/** The spike with which a shift began: a sudden step raises one at once, and the shift some rows later. */
function firstStep(stream, shift) {
  const leads = ({ kind, channels, row, length, coded }) =>
    kind === "spike" &&
    !coded &&
    channels[0] === shift.channels[0] &&
    row <= shift.row &&
    shift.row - row - length < STEP_ROWS;
  return shift.kind === "shift" && !shift.coded ? stream.incidents.find(leads) : undefined;
}

function story(stream, incident) {
  const step = firstStep(stream, incident);
  if (step) return `${story(stream, step)}, and then was off for ${stream.lasted(incident)}`;
  const [channel] = incident.channels;
  const [name, lasted] = [named(stream, channel), stream.lasted(incident)];
  const read = `${stream.value(channel, incident.observed, incident.expected)} ${stream.unit(channel)}`.trim();
  const against = `${read} where ${stream.value(channel, incident.expected, incident.observed)} was expected`;
  const told = {
    shift: `${name} was off for ${lasted}, starting at ${against}`,
    noise: `${name} was noisier or quieter than usual for ${lasted}`,
    stuck: `${name} stayed at ${read} for ${lasted}`,
    missing: `${name} had no readings for ${lasted}`,
    silent: "no rows came",
  };
  const what = incident.coded ? `${name} gave the error code ${number(incident.observed)}` : told[incident.kind];
  return `${what ?? `${name} read ${against}`} (${stream.when(...(incident.at ?? [incident.row, incident.time]))})`;
}

function whatWasFound({ stream, noun }) {
  const real = stream.totals
    .map((cell, channel) => ({ ...cell, channel }))
    .filter(({ channel }) => !stream.doubted.includes(channel));
  const [scored, wrong, total] = [sumOf(real, "scored"), sumOf(real, "wrong"), totalOf(stream)];
  if (stream.charted && !sumOf(stream.totals, "scored")) return ["Nothing: the rows ended during the warm-up"];
  const open = stream.incidents.filter((incident) => incident.is_open).length;
  const sentences = [
    total ? counted(total, noun) + (open ? `, ${whole(open)} still open at the end` : "") : `No ${noun}s`,
  ];
  if (stream.incidents.length)
    sentences.push(`${total > 1 ? "The most important" : "In it"}: ${story(stream, stream.incidents[0])}`);
  if (wrong) {
    const worst = real.filter((cell) => cell.wrong).reduce((a, b) => (b.wrong / b.scored > a.wrong / a.scored ? b : a));
    const where =
      real.length > 1
        ? `; ${named(stream, worst.channel)} had the most, at ${percent(worst.wrong / worst.scored).toLowerCase()}`
        : "";
    sentences.push(`${percent(wrong / scored)} of the readings were judged wrong${where}`);
  }
  return sentences;
}

function aboutStreams({ streams }) {
  const troubled = streams.filter(totalOf).length;
  const rows = streams.reduce((sum, stream) => sum + stream.rows, 0);
  const order = troubled
    ? "The list above starts with the most important, and the rest of this page is about the one chosen there"
    : null;
  return [
    `${counted(streams.length, "stream")} with ${counted(rows, "row")} in all, ${whole(troubled)} with incidents`,
    order,
  ];
}

function drawOpening(view, report) {
  const { stream } = view;
  const parts = [
    ["Streams", report.streams.length > 1 ? aboutStreams(report) : []],
    ["Read", whatWasRead(stream, report)],
    ["Found", whatWasFound(view)],
    ["Understood", stream.findings.length ? [stream.findings.join("; ").replace(/^a /, capital)] : []],
    ...report.advice.map((text, i) => [i ? "" : "Check", [text], "advice"]),
  ];
  const shown = parts.filter(([, sentences]) => sentences.length);
  $("#opening").replaceChildren(
    ...shown.flatMap(([title, sentences, className = ""]) => [
      element("dt", { className }, title),
      // A full stop after a flag would be copied with it.
      element("dd", { className }, ...marked(sentences.filter(Boolean).join(". ") + (className ? "" : "."))),
    ]),
  );
}
