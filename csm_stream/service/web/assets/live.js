// Keeps the page up to date. On a stream's page it follows the report's scripts, and uses their `view`.

const REFRESH_MILLISECONDS = 2000;
const hasCharts = document.querySelector("#charts") !== null;
const [liveBox, staleNote, wantedBox] = ["#live", "#stale", "#wanted"].map((id) => document.querySelector(id));
let refreshTimer;

const isLookingCloser = () =>
  view.range !== view.stream.extent ||
  view.kind !== null ||
  view.table.sorted !== view.table.columns[0] ||
  view.table.unfolded.size > 0 ||
  $("#filter").value !== "";

/** Newer rows in the same charts, so that nothing flickers or scrolls. */
async function redraw([described]) {
  if (described.channels.length !== view.stream.channels.length) return show(described);
  const [stream, { strips, stream: before }] = [await Stream.open(described), view];
  if (isLookingCloser()) return;
  if (before.timeline && before.axis === "row") stream.useAxis("row");
  view = new View(stream);
  view.strips.close();
  view.strips = Object.assign(strips, { view });
  $("#channels").replaceChildren(...strips.all);
  for (const strip of strips.all) strip.querySelector(".hint").textContent = strips.remark(strip.channel);
  await view.draw();
}

async function refresh() {
  const query = new URLSearchParams(location.search);
  if (wantedBox?.value) query.set("filter", wantedBox.value);
  const answer = await fetch(`live.json?${query}`)
    .then((response) => response.json())
    .catch(() => null);
  staleNote.textContent = answer ? "" : "The service does not answer, so this page is out of date.";
  if (!answer) return;
  // The server has escaped every name in it. A link must not change between the press and the release.
  if (!liveBox.matches(":active")) liveBox.innerHTML = answer.html;
  if (!answer.report) return;
  if (!hasCharts) location.reload();
  else if (isLookingCloser()) staleNote.textContent = "The charts stand still while you look closer.";
  else await redraw(answer.report.streams);
}

function refreshLater(milliseconds) {
  clearTimeout(refreshTimer);
  refreshTimer = setTimeout(async () => {
    try {
      if (!document.hidden) await refresh();
    } finally {
      refreshLater(REFRESH_MILLISECONDS);
    }
  }, milliseconds);
}

wantedBox?.addEventListener("input", () => refreshLater(150));
refreshLater(REFRESH_MILLISECONDS);
