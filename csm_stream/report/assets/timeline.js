// The axis of time: real time, except that long gaps are shortened. A "place" is a position along it.

const SECOND = 1000;
const [MINUTE, HOUR, DAY] = [60 * SECOND, 3600 * SECOND, 86400 * SECOND];
const MONTH = 30.44 * DAY;
const LONGEST_GAP = 0.02;
const ALL_GAPS = 0.2;
const MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TICK_STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14].map((count) => count * DAY),
  ...[1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 6000, 24000].map((count) => count * MONTH),
];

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

/** From one sorted list of knots to another by straight lines, and one to one beyond their ends. */
function carried(value, from, to) {
  const i = rank(from, value);
  if (i === 0) return to[0] + value - from[0];
  if (i === from.length) return to[i - 1] + value - from[i - 1];
  return to[i - 1] + ((value - from[i - 1]) * (to[i] - to[i - 1])) / (from[i] - from[i - 1]);
}

/** The round times from `from` to `to`. Months and years follow the calendar. */
function roundTimes(from, to, step) {
  const times = [];
  if (step < MONTH) {
    for (let time = Math.ceil(from / step) * step; time <= to; time += step) times.push(time);
    return times;
  }
  const [months, start] = [Math.round(step / MONTH), new Date(from)];
  for (
    let month = Math.floor((12 * start.getUTCFullYear() + start.getUTCMonth()) / months) * months;
    ;
    month += months
  ) {
    const time = new Date(0).setUTCFullYear(0, month);
    if (!(time <= to)) return times;
    if (time >= from) times.push(time);
  }
}

/** A tick says no more than its step needs, and repeats no day or year that the one `before` has said. */
function tickText(time, step, before) {
  const [date, earlier] = [new Date(time), known(before) ? isoTime(before) : ""];
  const [iso, year, month] = [isoTime(time), date.getUTCFullYear(), MONTH_NAMES[date.getUTCMonth()]];
  if (step >= 12 * MONTH) return String(year);
  if (step >= MONTH) return `${month} ${year}`;
  const day = `${date.getUTCDate()} ${month}${earlier && earlier.slice(0, 4) !== iso.slice(0, 4) ? ` ${year}` : ""}`;
  if (step >= DAY) return day;
  const clock = iso.slice(11, step >= MINUTE ? 16 : step >= SECOND ? 19 : 23);
  return earlier.slice(0, 10) === iso.slice(0, 10) || step < MINUTE ? clock : `${day} ${clock}`;
}

class Timeline {
  /** `gaps` has the first and last time of each, in order. */
  constructor(start, end, gaps) {
    const total = (cap) => gaps.reduce((sum, [from, to]) => sum + Math.min(to - from, cap), 0);
    const filled = end - start - total(Infinity);
    let cap = LONGEST_GAP * filled;
    while (total(cap) > ALL_GAPS * filled) cap *= 0.8;
    [this.times, this.places] = [[start], [0]];
    for (const [from, to] of gaps.filter(([from, to]) => to - from > cap)) {
      const place = this.place(from);
      this.times.push(from, to);
      this.places.push(place, place + cap);
    }
    this.gaps = gaps.map(([from, to]) => ({
      left: this.place(from),
      right: this.place(to),
      length: to - from,
      shortened: to - from > cap,
    }));
  }

  place(time) {
    return carried(time, this.times, this.places);
  }

  time(place) {
    return carried(place, this.places, this.times);
  }

  /** About `count` ticks as [place, text]. Where a shortened gap hides round times, its end gets one. */
  ticks([from, to], count) {
    const least = (to - from) / count;
    const step = TICK_STEPS.find((size) => size >= least) ?? TICK_STEPS.at(-1);
    const cuts = this.gaps.filter((gap) => gap.shortened && gap.right > from && gap.left < to);
    const ends = [from, ...cuts.flatMap((gap) => [gap.left, gap.right]), to];
    const ticks = [];
    for (let i = 0; i < ends.length; i += 2) {
      const [first, last] = [this.time(ends[i]), this.time(ends[i + 1])];
      const times = first <= last ? roundTimes(first, last, step) : [];
      if (i && first < last && !(times[0] - first < least)) times.unshift(first);
      for (const time of times) {
        const [place, before] = [this.place(time), ticks.at(-1)];
        if (!before || place - before[0] >= 0.85 * least)
          ticks.push([place, tickText(time, step, before?.[2] ?? null), time]);
      }
    }
    return ticks;
  }
}
