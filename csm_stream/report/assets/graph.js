// The graph of dependencies: channels on a circle, joined by their partial correlations.

/** Plotly reads tags and entities in a label. */
const label = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function graphCaption({ graph }) {
  if (!graph) return "There is no fitted model to draw.";
  if (!graph.total) return "No channel clearly depends on another.";
  const part =
    graph.edges.length < graph.total ? ` The strongest ${graph.edges.length} of ${whole(graph.total)} are shown.` : "";
  return `A line is a link that the other channels do not explain.${part}`;
}

function drawGraph(view) {
  const { graph, channels, labels } = view.stream;
  const plot = $("#graph");
  $("#dependencies .caption").textContent = graphCaption(view.stream);
  plot.hidden = $("#dependencies .legend").hidden = !graph?.total;
  if (plot.hidden) return;
  const { nodes, edges } = graph;
  const crowded = nodes.length > 16;
  plot.style.height = crowded ? "400px" : "";
  const angles = new Map(nodes.map((node, i) => [node, Math.PI / 2 - (2 * Math.PI * (i + 0.5)) / nodes.length]));
  const at = (node, radius = 1) => [radius * Math.cos(angles.get(node)), radius * Math.sin(angles.get(node))];
  const blamed = view.chosen?.channels ?? [];
  const shapes = edges.toReversed().map(([a, b, strength]) => {
    const [from, to] = [at(a), at(b)];
    const bend = from.map((value, k) => 0.25 * (value + to[k]));
    return {
      type: "path",
      path: `M ${from.map((v) => v.toFixed(4))} Q ${bend.map((v) => v.toFixed(4))} ${to.map((v) => v.toFixed(4))}`,
      layer: "below",
      opacity: clamp(0.25 + 1.2 * Math.abs(strength), 0, 0.9),
      line: { color: colour(strength > 0 ? "accent" : "apart"), width: 0.5 + (crowded ? 4 : 7) * Math.abs(strength) },
    };
  });
  const annotations = nodes.map((node) => {
    const [x, y] = at(node, 1.1);
    const text = label(labels[node]);
    const common = {
      x,
      y,
      text,
      showarrow: false,
      borderpad: 0,
      font: { size: crowded ? 9 : 11, color: colour("ink") },
    };
    const [xanchor, yanchor] = [x > 0.05 ? "left" : x < -0.05 ? "right" : "center", y > 0 ? "bottom" : "top"];
    if (!crowded) return { ...common, xanchor, yanchor: Math.abs(y) > 0.95 ? yanchor : "middle" };
    // Turned text is placed by its middle, half its length further out.
    const [outX, outY] = at(node, 1.08 + 0.026 * labels[node].length);
    return {
      ...common,
      x: outX,
      y: outY,
      xanchor: "center",
      yanchor: "middle",
      textangle: (-Math.atan(y / x) * 180) / Math.PI,
    };
  });
  const dots = {
    x: nodes.map((node) => at(node)[0]),
    y: nodes.map((node) => at(node)[1]),
    mode: "markers",
    marker: {
      size: crowded ? 8 : 13,
      color: nodes.map((node) => colour(blamed.includes(node) ? view.chosen.kind : "reading")),
      line: { color: colour("card"), width: 2 },
    },
    hoverinfo: "none",
  };
  const reach = crowded ? 1.2 + 0.052 * Math.max(...nodes.map((node) => labels[node].length), 6) : 1.28;
  const axis = { visible: false, fixedrange: true };
  const wide = (reach * plot.clientWidth) / plot.clientHeight;
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { ...axis, range: [-wide, wide] },
    yaxis: { ...axis, range: [-reach, reach] },
    shapes,
    annotations,
  };
  const describe = ({ pointIndex }) => {
    const node = nodes[pointIndex];
    const links = edges.filter(([a, b]) => a === node || b === node).slice(0, 8);
    const lines = links.map(([a, b, strength]) => `${strength.toFixed(2)} with ${channels[a === node ? b : a]}`);
    return [channels[node], links.length ? "partial correlations:" : "no clear link", ...lines];
  };
  return draw(plot, view, [dots], layout, describe);
}
